"""Model selection by Akaike's criterion, between a tumour grown from seeds and one that starts from its first outline.

    seeds win  if  J_seeds + further unknowns <= J_outline + TIE

J is half a chi-square over all evidence but the first outline, which the second origin takes for granted. Seeds win a
near tie, as they explain that outline too. Enough seeds can mimic any shape, so each but the first must earn its
unknowns. Where the first scan has measured values, the shift can follow those closely, so seeds need only come near.
"""

import numpy as np

from feglio.inverse.evidence.outline import Outline
from feglio.inverse.fitting.journal import Estimate
from feglio.inverse.problem import Problem

TIE = 2.0  # in the cost, which is half a chi-square: Akaike's price of two unknowns
HOPELESS = 2.0  # seeds that cost this many times as much will not catch up


def seeds_are_hopeless(problem: Problem, seeds: Estimate, outline: Estimate) -> bool:
    """Tell after a rough fit whether seeds cannot win, which spares most drawn tumours a close one."""
    from_seeds, from_outline = _costs(problem, seeds, outline)
    return problem.observations[0].drawn and from_seeds > HOPELESS * from_outline + 10 * TIE


def seeds_are_better(problem: Problem, seeds: Estimate, outline: Estimate) -> bool:
    """Tell after a close fit whether seeds explain the scans better than the outline does.

    Seeds must also follow a drawn first outline with at most twice the variance.
    """
    from_seeds, from_outline = _costs(problem, seeds, outline)
    if not problem.observations[0].drawn:
        return from_seeds <= HOPELESS * from_outline + TIE
    first = _first_outline(seeds)
    assert first is not None
    return seeds.scores[first].variance <= 2 * outline.scores[first].variance and from_seeds <= from_outline + TIE


def _costs(problem: Problem, seeds: Estimate, outline: Estimate) -> tuple[float, float]:
    """Return the cost of each origin. Each misfit counts at the least variance that either origin leaves."""
    first = _first_outline(seeds)
    counted = [pair for n, pair in enumerate(zip(seeds.scores, outline.scores)) if n != first]
    shares = [[score.squares / min(each.variance for each in pair) for score in pair] for pair in counted]
    from_seeds, from_outline = (np.sum(shares, axis=0) / 2).tolist()
    # Akaike's price: one for each unknown but the age and those of the first seed.
    further = problem.prior(seeds.layout).unknowns.origin.size - 1 - (2 + problem.medium.box.dimension)
    return from_seeds + further, from_outline


def _first_outline(estimate: Estimate) -> int | None:
    """Return the index of the first scan's outer outline among the misfits, or None."""
    found = (n for n, score in enumerate(estimate.scores) if (score.kind, score.scan) == (Outline.__name__, 0))
    return next(found, None)
