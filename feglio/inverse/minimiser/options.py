"""How every minimisation sets TAO up: Newton-CG with a preconditioner of its own, unless the options say otherwise."""

from collections.abc import Mapping
from typing import Any

from feglio.runtime.petsc import PETSc, configure, options

PREFIX = "inverse_"
OWN_TOLERANCES = ("tao_gatol", "tao_grtol", "tao_gttol")
NEWTON_FAMILIES = {"bnls": "bnk", "bntr": "bnk", "bntl": "bnk", "nls": "nls", "ntr": "ntr", "ntl": "ntl"}


def set_up(tao: Any, preconditioner: Any, forcing: float, most_cg: int, preferred: Mapping[str, Any]) -> str:
    """Set TAO up from the user's options, then the `preferred` ones, then the defaults. Return its method.

    CG stops at the relative residual `forcing`, in the norm of the `preconditioner`, which is a PC's Python context.
    """
    method = PETSc.Options(PREFIX).getString("tao_type", preferred["tao_type"])
    family = NEWTON_FAMILIES.get(method)
    defaults: dict[str, Any] = dict.fromkeys(OWN_TOLERANCES, 0) | {"tao_max_it": 100 if family else 1000}
    if family:  # the priors keep steps in hand, so there is no search for a first trust radius
        defaults |= {f"tao_{family}_init_type": "constant", "tao_trust0": 1e6}
    if method in ("bnls", "nls"):  # the line search is their safeguard; a shrunken radius would only slow them
        defaults |= {f"tao_{family}_min_radius": 1e6, "tao_ls_max_funcs": 12}
    if family == "bnk":
        defaults |= {"tao_bnk_as_tol": 1e-6}
    if method == preferred["tao_type"]:
        defaults |= preferred
    with configure(PREFIX), options({PREFIX + name: value for name, value in defaults.items()}, override=False):
        tao.setOptionsPrefix(PREFIX)
        tao.setType(method)
        if (ksp := tao.getKSP()).handle:
            ksp.setTolerances(rtol=forcing, max_it=most_cg)
            ksp.setNormType(PETSc.KSP.NormType.NATURAL)
            ksp.getPC().setType("python")
            ksp.getPC().setPythonContext(preconditioner)
            ksp.destroy()
        tao.setFromOptions()
    return str(method)


def has_own_tolerances() -> bool:
    """Tell whether the user has set a tolerance of TAO's, which then replaces feglio's test of convergence."""
    return any(PETSc.Options(PREFIX).hasName(name) for name in OWN_TOLERANCES)


def reason_name(reason: int) -> str:
    """Return the name of one of TAO's reasons to stop."""
    return next((name for name, code in vars(PETSc.TAO.ConvergedReason).items() if code == reason), str(reason))
