"""The choices that shape a fit."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Settings:
    """The settings are the keys of a case's [fit] table, and two more."""

    formulation: Literal["default", "paper"] = "default"
    regularisation: float | Literal["l-curve"] | None = None
    basis_spacing: float | None = None
    uniform_proliferation: bool = False
    outline_error: float = 1.0
    outline_correlation: float = 5.0
    hessian: Literal["gauss-newton", "newton"] = "gauss-newton"
    step: Literal["joint", "schur"] = "joint"
    preconditioner: Literal["coarse", "mean-diffusivity", "none"] = "coarse"
    warm_start: bool = True
    time_step: float | None = None
    seeds: bool = True
    """Whether the tumour may be grown from seeds, should seeds explain the scans better than the first outline does."""

    @property
    def is_paper(self) -> bool:
        """Tell whether the problem is Eq. 11 as printed."""
        return self.formulation == "paper"
