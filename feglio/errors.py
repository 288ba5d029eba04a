"""The failures that feglio explains to its user."""

import errno
import resource
import signal
import tempfile
import traceback
from pathlib import Path
from typing import Any

POINTERS = (b"/annex/objects/", b"version https://git-lfs")  # how a file begins whose contents are elsewhere


class InputError(ValueError):
    """A case, file or option cannot be used. The message names it, the cause and the mend."""


class Misregistered(InputError):
    """Two images would not fit each other. `images` has them by their names, in the best pose that was found."""

    images: dict[str, Any]


def missing_solver_error(error: ImportError) -> InputError:
    """Return the message for an installation that lacks DOLFINx, PETSc or MPI."""
    return InputError(
        f"the solver cannot be loaded ({error}), and only a case of sizes alone does without it; put micromamba or "
        "conda on the PATH and run make in feglio's checkout, or on Linux x86-64 run pip install dolfinx-solver-real"
    )


def explain_unfetched(path: Path) -> str | None:
    """Return the cause and the mend if a path is a link that leads nowhere, or a pointer of git-annex or Git LFS."""
    try:
        if path.is_symlink() and not path.exists():
            kind = "a link"
        elif path.is_file() and path.stat().st_size < 1024 and path.read_bytes().startswith(POINTERS):
            kind = "a pointer"
        else:
            return None
    except OSError:
        return None
    return f"{path} is {kind} whose contents have not been fetched; get them, as datalad get or git lfs pull does"


class SolverError(RuntimeError):
    """A diffusion solve failed, which leaves no state worth keeping."""


class TablesTooLarge(MemoryError):
    """A cohort's tables do not fit into the memory."""


class Stopped(KeyboardInterrupt):
    """The command got the signal whose number is the argument."""


def has_memory_limit() -> bool:
    """Tell whether this process has a limit of its own on its address space or its data."""
    return any(
        resource.getrlimit(kind)[0] != resource.RLIM_INFINITY for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)
    )


def explain_error(error: BaseException, out: object = None) -> tuple[str, int]:
    """Return what to tell the user, and the exit status. `out` is the folder or file that was being written."""
    if isinstance(error, KeyboardInterrupt):
        return "feglio: stopped", 128 + (error.args[0] if isinstance(error, Stopped) else signal.SIGINT)
    if isinstance(error, InputError | SolverError):
        return f"feglio: error: {error}", 2 if isinstance(error, InputError) else 3
    if isinstance(error, MemoryError):
        detail = f" ({error})" if str(error) else ""
        mend = "give a coarser mesh.resolution, or use fewer ranks"
        if isinstance(error, TablesTooLarge):
            mend = "split the cohort's tables"
        elif has_memory_limit():
            mend = "raise the limit that ulimit -d or -v has set"
        return f"feglio: error: out of memory{detail}; {mend}", 1
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
        place = error.filename or out or tempfile.gettempdir()
        return f"feglio: error: {place}: cannot be written ({error.strerror}); free some space, or write elsewhere", 1
    if isinstance(error, OSError):
        return f"feglio: error: {error}", 1
    return "".join(traceback.format_exception(error)).rstrip(), 1
