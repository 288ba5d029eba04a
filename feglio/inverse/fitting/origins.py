"""Choose between a tumour grown from seeds and one that starts from its first outline.

The outline takes the first scan for granted, so the two are compared on all other evidence. Seeds win a near tie, as
they explain that scan too; but enough of them can mimic any shape, so each but the first must earn its unknowns. Where
the first scan has measured values, the shift can follow them closely, so seeds need only come near.
"""

from collections.abc import Sequence

import numpy as np

from feglio.inverse.evidence.misfit import Misfit
from feglio.inverse.evidence.outline import Outline
from feglio.inverse.fitting.progress import Candidate
from feglio.inverse.unknowns.origin import FromSeeds

TIE = 2.0  # in the cost, which is half a chi-square
HOPELESS = 2.0  # seeds that cost this many times as much will not catch up


def seeds_lose(
    origin: FromSeeds, seeds: Candidate, outline: Candidate, misfits: Sequence[Misfit], *, drawn: bool, settled: bool
) -> bool:
    """Each misfit counts at the least variance that either origin leaves. `drawn` is said of the first scan."""
    variances = np.minimum(seeds.variances, outline.variances)
    counted = np.ones(len(misfits), bool)
    first = [n for n, misfit in enumerate(misfits) if isinstance(misfit, Outline) and misfit.scan == 0][:1]
    counted[first] = False
    from_seeds, from_outline = ((each.squares / variances)[counted].sum() / 2 for each in (seeds, outline))
    from_seeds += (len(origin.radii) - 1) * (2 + origin.dimension)  # Akaike's price
    if not settled:
        return drawn and bool(from_seeds > HOPELESS * from_outline + 10 * TIE)
    if drawn:
        return bool(seeds.variances[first[0]] > 2 * variances[first[0]] or from_seeds > from_outline + TIE)
    return bool(from_seeds > HOPELESS * from_outline + TIE)
