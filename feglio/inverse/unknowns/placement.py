"""The choice of a fit's unknowns from the scans, with each one's start, bounds and prior.

    x_i ~ N(mean_i, deviation_i^2),    lower_i <= x_i <= upper_i
    spacing of a basis = max(least spacing, 1.5 finest, (volume / most Gaussians)^(1 / d))

The volume in mm3 is that within `BASIS_MARGIN` of the tumour, in d dimensions. `finest` is the narrowest Gaussian that
the coarse mesh resolves, in mm.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from feglio.arrays import Array, bounding_window
from feglio.inverse.settings import Settings
from feglio.inverse.unknowns.basis import Basis
from feglio.inverse.unknowns.foci import SEED_WIDTH, Focus, find_foci
from feglio.inverse.unknowns.layout import Field, Unknowns
from feglio.inverse.unknowns.origin import SLOWEST_CLOCK, FromGaussians, FromOutline, FromSeeds, Kind, Origin
from feglio.pde.model import front
from feglio.pde.model.box import Box
from feglio.pde.model.nearness import widen
from feglio.pde.model.observation import Observation, mean_terms_around
from feglio.pde.model.rates import PROLIFERATION, RANGES, Rates, front_speed, mean_diffusivity
from feglio.pde.model.site import Site
from feglio.runtime.threads import map_in_threads

BASIS_MARGIN = 6.0  # mm beyond the outline that a basis covers: about two infiltration lengths
SEED_AGES = (0.02, 8.0)  # in e-foldings; an older tumour has the same front, and is taken as a wider seed
AGE_SPREAD = 0.7  # of the logarithm of an age: a factor of 2, over which a front's slope changes little


type Bases = dict[Field, Basis]


class Fineness(NamedTuple):
    """Two limits on a basis, which is as fine as both allow. The spacing is in mm."""

    least_spacing: float
    most_gaussians: int


# A field needs no finer detail than a front can carry, and the dense Hessian costs a sweep for each Gaussian.
BASES = {Field.INITIAL: Fineness(3.0, 1000), Field.SHIFT: Fineness(3.0, 200), Field.PATCHES: Fineness(6.0, 100)}
DETAILED_BASES = {Field.SHIFT: Fineness(3.0, 500), Field.PATCHES: Fineness(4.5, 250)}


@dataclass(frozen=True)
class Belief:
    """The start, the bounds and the normal prior of one unknown. An infinite standard deviation is no prior."""

    start: float
    lower: float = -math.inf
    upper: float = math.inf
    mean: float = 0.0
    deviation: float = math.inf
    play: float = math.inf
    """How far a seed's unknown may move in one round, times the standard deviation of the shift that could mimic the
    move.
    """

    @classmethod
    def of_log(cls, typical: float, bounds: Sequence[float], deviation: float, play: float = math.inf) -> "Belief":
        """Return the belief for the logarithm of a positive quantity that starts at its `typical` value."""
        return cls(math.log(typical), math.log(bounds[0]), math.log(bounds[1]), math.log(typical), deviation, play)


@dataclass(frozen=True)
class Layout:
    """What the scans leave open about the unknowns. A fit chooses a layout, and a checkpoint keeps the choice."""

    origin: Kind
    finest: float
    """The narrowest Gaussian that the coarse mesh resolves, in mm."""
    detailed: bool = False


def place(
    site: Site, rates: Rates, estimated: list[str], settings: Settings, layout: Layout, bases: Bases | None = None
) -> tuple[Unknowns, list[Belief]]:
    """Return the unknowns, and a belief about each. The estimated `rates` are where the fit starts.

    `bases` may come from another layout with the same fields.
    """
    medium, observations, seen = site.medium, site.observations, site.seen
    box, first = medium.box, observations[0]
    mean_terms = mean_terms_around(medium, observations)
    beliefs = [_of_rate(name, rates[name], settings) for name in estimated]
    origin: Origin
    if layout.origin is Kind.GAUSSIANS:
        origin = FromGaussians()
        regions = {Field.INITIAL: first.visible}
    else:
        patchy = site.shows_growth and not settings.uniform_proliferation
        regions = {Field.SHIFT: first.visible} | ({Field.PATCHES: seen} if patchy else {})
        if layout.origin is Kind.OUTLINE:
            origin = FromOutline(first.threshold)
            beliefs.append(Belief.of_log(front.TYPICAL_AGE, front.AGES, AGE_SPREAD))
        else:
            found = find_foci(medium, observations)
            origin = FromSeeds([focus.radius for focus in found], box.dimension)
            beliefs.append(_of_seed_age(max(origin.radii), rates, mean_terms))
            for focus in found:
                beliefs += _of_seed(focus, first.threshold, layout.finest, box.part(bounding_window(seen)))
    fields = bases or dict(
        zip(regions, map_in_threads(lambda pair: _basis(*pair, box, settings, layout), [*regions.items()]))
    )
    for name, basis in fields.items():
        starts = _first_scan_at(basis, box, first) if name is Field.INITIAL else np.zeros(basis.size)
        beliefs += [Belief(start) for start in starts]
    return Unknowns(rates, estimated, mean_terms, origin, fields), beliefs


def _of_rate(name: str, start: float, settings: Settings) -> Belief:
    known = RANGES[name]
    deviation = math.inf if settings.is_paper else known.spread
    logs = np.log([known.clip(start), known.lowest, known.highest, known.typical]).tolist()
    return Belief(start=logs[0], lower=logs[1], upper=logs[2], mean=logs[3], deviation=deviation)


def _of_seed_age(radius: float, rates: Rates, mean_terms: Rates) -> Belief:
    """Return the belief about a seed's age: one e-folding to take hold, and as many as the front needs to cover the
    radius.
    """
    speed = front_speed(rates[PROLIFERATION], mean_diffusivity(rates, mean_terms))
    age = 1 + radius * (rates[PROLIFERATION] + SLOWEST_CLOCK) / max(speed, 1e-6)
    return Belief.of_log(min(age, 5), SEED_AGES, AGE_SPREAD, play=0.02)


def _of_seed(focus: Focus, threshold: float, finest: float, tumour: Box) -> list[Belief]:
    """Return the beliefs about a seed, which are wide enough for the scans to decide.

    In one round a seed may move about as far as the shift could make up for.
    """
    level = math.log(threshold / (1 - threshold)) - (focus.radius == 0)
    beliefs = [
        Belief(level, level - 20, level + 20, mean=level, deviation=3.0, play=0.04),
        Belief.of_log(max(SEED_WIDTH, 1.2 * finest), (finest, 50), deviation=0.4, play=0.02),
    ]
    for at, low, high in zip(focus.centre, *tumour.bounds()):
        beliefs.append(
            Belief(at, low - BASIS_MARGIN, high + BASIS_MARGIN, mean=at, deviation=max(focus.radius / 2, 3), play=0.08)
        )
    return beliefs


def _basis(name: Field, tumour: Array, box: Box, settings: Settings, layout: Layout) -> Basis:
    window = bounding_window(tumour, math.ceil(BASIS_MARGIN / min(box.spacing)) + 1)
    region = widen(tumour[window], box.spacing, BASIS_MARGIN)
    fineness = (DETAILED_BASES if layout.detailed else BASES)[name]
    affordable = float(region.sum() * box.cell_volume / fineness.most_gaussians) ** (1 / box.dimension)
    spacing = max(fineness.least_spacing, 1.5 * layout.finest, affordable)
    if name is Field.PATCHES:
        return replace(Basis.covering(region, box.part(window), spacing), by_tissue=True)
    return Basis.covering(region, box.part(window), settings.basis_spacing or spacing)


def _first_scan_at(basis: Basis, box: Box, first: Observation) -> Array:
    """Return coefficients whose field is roughly the first scan."""
    assert first.values is not None
    blurred = scipy.ndimage.gaussian_filter(np.nan_to_num(first.values).clip(0), 2 / np.array(box.spacing))
    overlap = basis.expand(np.ones(basis.size), box.centres()).max()
    return scipy.ndimage.map_coordinates(blurred, box.index(basis.centres).T, order=1, mode="nearest") / overlap
