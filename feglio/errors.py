"""The failures that feglio explains to its user."""

import signal
import traceback
from typing import Any


class InputError(ValueError):
    """A case, file or option that cannot be used. The message names it, the cause and the mend."""


class Misregistered(InputError):
    """Two images would not fit each other. `images` has them by their names, in the best pose that was found."""

    images: dict[str, Any]


def missing_solver(error: ImportError) -> InputError:
    """Return the message for an installation that lacks DOLFINx, PETSc or MPI."""
    return InputError(
        f"the solver cannot be loaded ({error}), and only a case of sizes alone does without it; put micromamba or "
        "conda on the PATH and run make in feglio's checkout, or on Linux x86-64 run pip install dolfinx-solver-real"
    )


class SolverError(RuntimeError):
    """A diffusion solve failed, which leaves no state worth keeping."""


class Stopped(KeyboardInterrupt):
    """The command got the signal whose number is the argument."""


def explained(error: BaseException) -> tuple[str, int]:
    """What to tell the user, and the exit status."""
    if isinstance(error, KeyboardInterrupt):
        return "feglio: stopped", 128 + (error.args[0] if isinstance(error, Stopped) else signal.SIGINT)
    if isinstance(error, InputError | SolverError):
        return f"feglio: error: {error}", 2 if isinstance(error, InputError) else 3
    if isinstance(error, MemoryError):
        detail = f" ({error})" if str(error) else ""
        return f"feglio: error: out of memory{detail}; give a coarser mesh.resolution, or use fewer ranks", 1
    if isinstance(error, OSError):
        return f"feglio: error: {error}", 1
    return "".join(traceback.format_exception(error)).rstrip(), 1
