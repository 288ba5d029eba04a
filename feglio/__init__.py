"""Fit an anisotropic reaction-diffusion model of glioma growth to scans, and forecast it.

Research software, not a medical device. The names in `__all__` are the public interface; subpackages are not.
"""

import importlib
from typing import TYPE_CHECKING, Any

from feglio.errors import InputError, SolverError
from feglio.version import __version__

if TYPE_CHECKING:
    from feglio.api.backtesting import Backtest, backtest
    from feglio.api.beliefs import MaternPrior, NormalPrior, Scan
    from feglio.api.checking import Findings, check
    from feglio.api.cohorts import cohort
    from feglio.api.demonstration import demo
    from feglio.api.elements import FiniteElementModel
    from feglio.api.forecasting import forecast
    from feglio.api.inverse_problem import InverseProblem
    from feglio.api.learning import Learnt, learn
    from feglio.api.meshes import read_mesh
    from feglio.api.model import Model
    from feglio.api.verbs import fit, simulate
    from feglio.cohorts.table import Cohort, table
    from feglio.output.results.result import Result, load
    from feglio.pde.model.measures import margin_jaccard, relative_error

__all__ = [
    "Backtest",
    "Cohort",
    "Findings",
    "FiniteElementModel",
    "InputError",
    "InverseProblem",
    "Learnt",
    "MaternPrior",
    "Model",
    "NormalPrior",
    "Result",
    "Scan",
    "SolverError",
    "__version__",
    "backtest",
    "check",
    "cohort",
    "demo",
    "fit",
    "forecast",
    "learn",
    "load",
    "margin_jaccard",
    "read_mesh",
    "relative_error",
    "simulate",
    "table",
]

_HOMES = {
    "api.backtesting": ("Backtest", "backtest"),
    "api.cohorts": ("cohort",),
    "api.learning": ("Learnt", "learn"),
    "api.checking": ("Findings", "check"),
    "api.demonstration": ("demo",),
    "api.elements": ("FiniteElementModel",),
    "api.beliefs": ("MaternPrior", "NormalPrior", "Scan"),
    "api.inverse_problem": ("InverseProblem",),
    "api.meshes": ("read_mesh",),
    "api.model": ("Model",),
    "api.forecasting": ("forecast",),
    "api.verbs": ("fit", "simulate"),
    "cohorts.table": ("Cohort", "table"),
    "pde.model.measures": ("margin_jaccard", "relative_error"),
    "output.results.result": ("Result", "load"),
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that neither `import feglio` nor `check` starts MPI or PETSc."""
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"feglio.{module}"), name)
    raise AttributeError(f"module 'feglio' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
