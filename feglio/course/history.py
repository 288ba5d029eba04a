"""The data of the course model: measured sizes, and treatment.

    r = (3 V / (4 pi))^(1/3)

A size is the equivalent radius r in mm of the volume V in mm3. For a single slice r is that of a disc.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from feglio.pde.model.size import UNIT_VOLUMES, ball_volume, equivalent_radius

SURE_SHRINKAGE = 0.2  # of the volume: two scans of one tumour seldom differ by more
RADIATION = ""  # stands where a drug's name would, and is none


class Size(NamedTuple):
    """A size is the equivalent radius on one scan. A radius of 0 mm is nothing seen."""

    day: float
    radius: float


class Exposure(NamedTuple):
    """An exposure is a drug's relative dose, or the exposure of one fraction of `RADIATION` in Gy."""

    day: float
    agent: str
    amount: Any
    """A number, or an array with one for each of several tumours."""


class Removal(NamedTuple):
    """An operation, with the share of the volume that is `left`, if known."""

    day: float
    left: float | None = None


@dataclass(frozen=True)
class History:
    """A history holds a patient's sizes, doses and operations, each in the order of their days.

    An event on a scan's day follows the scan.
    """

    sizes: tuple[Size, ...]
    doses: tuple[Exposure, ...] = ()
    removals: tuple[Removal, ...] = ()
    dimension: int = 3

    @property
    def last_day(self) -> float:
        return self.sizes[-1].day

    @property
    def agents(self) -> list[str]:
        """Return the drugs and radiation in the order of their first doses."""
        return list(dict.fromkeys(dose.agent for dose in self.doses))

    def treated_before(self, day: float) -> "History":
        """Return the history with no treatment from that day on."""
        doses = tuple(dose for dose in self.doses if dose.day < day)
        return replace(self, doses=doses, removals=tuple(each for each in self.removals if each.day < day))

    def volume(self, radius: Any) -> Any:
        """Return the volume of that radius in mL, or the area in mm2 for a slice."""
        return ball_volume(radius, self.dimension) / UNIT_VOLUMES[self.dimension]

    def radius(self, volume: Any) -> Any:
        """Return the inverse of `volume`."""
        return equivalent_radius(volume * UNIT_VOLUMES[self.dimension], self.dimension)
