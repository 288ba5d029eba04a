"""The vector of unknowns, which no mesh enters.

    x = (ln rates, the origin's own unknowns, the coefficients of each field)

The rates are in mm and days. All but the fields' coefficients are the `scalars`.
"""

import itertools
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from enum import StrEnum
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from feglio.arrays import Array
from feglio.inverse.unknowns.basis import Basis
from feglio.inverse.unknowns.origin import Origin
from feglio.pde.model.box import Box
from feglio.pde.model.rates import PROLIFERATION, Rates
from feglio.pde.model.treatment import kinetics


class Field(StrEnum):
    """The smooth fields, named as in `Controls`.

    Eq. 14 has the first; the default has the others, for what growth does not explain.
    """

    INITIAL = "initial"
    SHIFT = "shift"
    """A shift of the logit of the concentration on the first scan."""
    PATCHES = "patches"
    """A relative change of the proliferation after the first scan."""


@dataclass(frozen=True)
class Unknowns:
    """What each entry of x means."""

    rates: Rates
    """All of the model's rates. The values of the estimated ones are not used."""
    estimated: list[str]
    mean_terms: Rates
    """What a unit of each diffusivity adds to K around the tumour, in the order of the medium's terms."""
    origin: Origin
    fields: dict[Field, Basis]

    @property
    def scalars(self) -> int:
        """Return how many unknowns are scalars."""
        return len(self.estimated) + self.origin.size

    @property
    def parts(self) -> list[slice]:
        """Return the slices of x: the scalars, and then each field's coefficients."""
        ends = np.cumsum([0, self.scalars, *(basis.size for basis in self.fields.values())]).tolist()
        return [slice(*pair) for pair in itertools.pairwise(ends)]

    @property
    def field_parts(self) -> dict[Field, slice]:
        return dict(zip(self.fields, self.parts[1:]))

    @property
    def size(self) -> int:
        return self.parts[-1].stop

    def rates_at(self, x: Array) -> dict[str, Any]:
        """Return all rates, in mm and days. A complex x gives complex rates."""
        return self.rates | {name: np.exp(value).item() for name, value in zip(self.estimated, x)}

    def lead(self, x: Array) -> Any:
        """Return the days from the start of the trajectory to the first scan."""
        return self.origin.lead(x[len(self.estimated) : self.scalars], self.rates_at(x))

    def integrals(self, x: Array, days: Sequence[float]) -> Array:
        """Return the integrals of `Controls`, for a first scan on the first of `days`."""
        rates = self.rates_at(x)
        return np.outer([self.lead(x), *np.diff(days)], [rates[name] for name in (PROLIFERATION, *self.mean_terms)])

    def kinetics(self, x: Array) -> Array:
        """Return the kinetics of `Controls`."""
        return kinetics(self.rates_at(x))

    def shape(self, x: Array) -> Array:
        """Return the parameters of the origin's tumour."""
        return self.origin.shape(x[len(self.estimated) : self.scalars], self.rates_at(x), self.mean_terms)

    def to_json(self) -> dict[str, Any]:
        fields = {
            str(name): asdict(basis) | {"used": np.flatnonzero(basis.used).tolist()}
            for name, basis in self.fields.items()
        }
        return vars(self) | {"origin": asdict(self.origin), "fields": fields}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Unknowns":
        fields = {}
        for name, basis in stored["fields"].items():
            lattice = Box(**{key: tuple(value) for key, value in basis["lattice"].items()})
            used = np.isin(np.arange(lattice.cells), basis["used"]).reshape(lattice.shape)
            fields[Field(name)] = Basis(lattice, used, basis["by_tissue"])
        origin: Origin = TypeAdapter(Origin).validate_python(stored["origin"])
        return cls(stored["rates"], stored["estimated"], stored["mean_terms"], origin, fields)
