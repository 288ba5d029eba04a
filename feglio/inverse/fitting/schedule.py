"""Grid continuation: the rounds of a fit, from few unknowns on the coarse mesh to all on the full one.

    rates and origin  ->  smooth fields and their weights  ->  all unknowns on the full mesh

docs/method.md has the reason for each round.
"""

from dataclasses import replace

import numpy as np

from feglio.inverse.fitting.fitted import Fitted
from feglio.inverse.fitting.journal import Estimate
from feglio.inverse.fitting.origins import seeds_are_better, seeds_are_hopeless
from feglio.inverse.fitting.rounds import Round, Rounds
from feglio.inverse.minimiser.stopping import UNSETTLED
from feglio.inverse.problem import Problem
from feglio.inverse.unknowns.origin import Kind
from feglio.inverse.unknowns.placement import Layout
from feglio.inverse.weights import lcurve
from feglio.inverse.weights.choice import Policy, Strengths, Weights
from feglio.inverse.weights.strength import is_well_off_model
from feglio.pde.growth.spaces import coarsening

# What may be left to gain. A cost is half a chi-square, so 0.1 leaves every unknown well within its standard deviation.
ROUGH, CLOSE, CONVERGED = 2.0, 0.5, 0.1
MOST_REPEATS = 8  # in which a rate can cross its whole range
NARROWEST = 0.6  # of a coarse cell: the width of the narrowest Gaussian that its nodes sample evenly
# From weights that flatten the field to those that let it follow the noise, about a factor of 3 apart.
L_CURVES = {"paper": np.geomspace(30, 3e-4, 11), "default": np.geomspace(1e4, 0.1, 11)}
EARLY_FREEDOM = 15.0  # of the seeds, while a round costs little


def fit(problem: Problem, rounds: Rounds) -> Fitted:
    """Find the tumour's origin, then the fields and their weights, and then converge on the full mesh."""
    settings = problem.settings
    estimate = _start(problem, Kind.GAUSSIANS) if settings.is_paper else _fit_origin(problem, rounds)

    weight, curve = settings.regularisation, list[lcurve.Point]()
    if weight == "l-curve" or (weight is None and settings.is_paper):
        estimate, curve = _trace_l_curve(problem, rounds, estimate)
        weight = lcurve.corner(curve).regularisation
    elif weight is not None:
        for factor in (100, 10, 1):
            estimate = rounds.run(Round("continuation", Policy(first_weight=weight * factor), ROUGH), estimate)
    else:
        estimate = _fit_fields(problem, rounds, estimate)

    assert not isinstance(weight, str)
    estimate = _fit_on_full_mesh(problem, rounds, estimate, weight)
    return Fitted.of(problem, rounds, estimate, weight, curve)


def _start(problem: Problem, origin: Kind) -> Estimate:
    box = problem.medium.box
    layout = Layout(origin, finest=NARROWEST * coarsening(box) * max(box.spacing))
    return Estimate(layout, problem.prior(layout).start.tolist())


def _fit_origin(problem: Problem, rounds: Rounds) -> Estimate:
    """Fit the rates with no field, from the first outline and then from seeds. The better of the two is kept."""
    plain = Policy(Strengths.NO_FIELDS)
    outline = _repeat_until_settled(rounds, Round("outline", plain, CLOSE), _start(problem, Kind.OUTLINE))
    if not problem.may_have_seeds:
        return outline
    seeds = _change_layout(problem, outline, replace(outline.layout, origin=Kind.SEEDS), kept=len(problem.estimated))
    seeds = rounds.run(Round("seeds", plain, ROUGH), seeds)
    if seeds_are_hopeless(problem, seeds, outline):
        return outline
    seeds = _repeat_until_settled(rounds, Round("seeds", plain, CLOSE), seeds)
    return seeds if seeds_are_better(problem, seeds, outline) else outline


def _fit_fields(problem: Problem, rounds: Rounds, estimate: Estimate) -> Estimate:
    """Fit the fields at their likeliest strengths, and then integrate the fields out of the rates."""
    likeliest = Policy(freedom=EARLY_FREEDOM)
    if problem.has_outlines_alone:
        # They leave the rates loose enough to scale a fitted field, so only the first round can judge its strength.
        estimate = rounds.run(Round("shape", likeliest, CLOSE), estimate)
        return rounds.run(Round("shape", replace(likeliest, strengths=Strengths.KEPT, marginal=True), CLOSE), estimate)
    # What the origin left is for the fields to explain. Taken for noise, it would silence that scan for good.
    first = Round("shape", replace(likeliest, correlated=False), ROUGH)
    if problem.has_values:
        estimate = rounds.run(replace(first, iterations=0), estimate)
        if is_well_off_model(estimate.weights.strengths):
            scalars = problem.prior(estimate.layout).unknowns.scalars
            estimate = _change_layout(problem, estimate, replace(estimate.layout, detailed=True), kept=scalars)
        else:
            first = replace(first, policy=replace(first.policy, strengths=Strengths.KEPT))
    estimate = rounds.run(first, estimate)
    return rounds.run(Round("shape", replace(likeliest, marginal=True), CLOSE), estimate)


def _trace_l_curve(problem: Problem, rounds: Rounds, estimate: Estimate) -> tuple[Estimate, list[lcurve.Point]]:
    """Find the minimum at each weight, from strong to weak. The estimate is that of the curve's corner."""
    curve = []
    for weight in L_CURVES[problem.settings.formulation].tolist():
        estimate = rounds.run(Round("L-curve", Policy(first_weight=weight), CLOSE), estimate)
        prior, strengths = problem.prior(estimate.layout), estimate.weights.strengths
        curve.append(lcurve.Point.of(weight, estimate.x, estimate.scores, prior, strengths))
    return replace(estimate, x=lcurve.corner(curve).x), curve


def _fit_on_full_mesh(problem: Problem, rounds: Rounds, estimate: Estimate, weight: float | None) -> Estimate:
    """Converge on the full mesh.

    The coarse mesh's strengths stay. With no coarse rounds, measured values choose the strengths anew.
    """
    anew = not problem.settings.warm_start and not (problem.has_outlines_alone and weight is None)
    policy = Policy(Strengths.LIKELIEST if anew else Strengths.KEPT, first_weight=weight)
    # One scan reports no rate, and its map then takes the scan in.
    last = Round("fit", policy, CONVERGED if problem.site.shows_growth else CLOSE, iterations=None, last=True)
    if problem.has_values and problem.site.shows_growth:
        # One step takes out the coarse mesh's error, which would otherwise pass for noise in the final weights.
        estimate = rounds.run(replace(last, tolerance=ROUGH, iterations=1), estimate)
    estimate = _repeat_until_settled(rounds, last, estimate)
    return estimate if estimate.settled or estimate.failure else replace(estimate, failure=UNSETTLED)


def _repeat_until_settled(rounds: Rounds, this: Round, estimate: Estimate) -> Estimate:
    """Repeat a round until no rate ends far from where the round began."""
    for _ in range(1 + MOST_REPEATS):
        estimate = rounds.run(this, estimate)
        if estimate.settled or estimate.failure:
            break
    return estimate


def _change_layout(problem: Problem, estimate: Estimate, layout: Layout, kept: int) -> Estimate:
    """Return the estimate with other unknowns. The first `kept` keep their values, and the others start afresh."""
    x = [*estimate.x[:kept], *problem.prior(layout).start[kept:].tolist()]
    return Estimate(layout, x, front=estimate.front, weights=Weights(strengths=estimate.weights.strengths))
