"""What the command and its workers set for their own processes."""

import ctypes
import gc
import os
import platform
import resource
import sys

RANK_VARIABLES = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")
M_TRIM_THRESHOLD, M_MMAP_MAX, M_ARENA_MAX = -1, -4, -8
KEPT_FREE = 2**29  # bytes at the top of the heap that are not returned to the system


def prepare(petsc_options: list[str]) -> None:
    """Set up the process. This must run before NumPy and PETSc are loaded."""
    words = (f'"{word}"' if " " in word else word for word in petsc_options)
    os.environ["PETSC_OPTIONS"] = " ".join([os.environ.get("PETSC_OPTIONS", ""), *words]).strip()
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(50_000)  # imports make many objects and no garbage
    if platform.libc_ver()[0] == "glibc":
        # Every step frees fields and asks for others. Returned to the system, each would be faulted in anew.
        libc = ctypes.CDLL(None)
        libc.mallopt(M_MMAP_MAX, 0)
        libc.mallopt(M_TRIM_THRESHOLD, KEPT_FREE)
        libc.mallopt(M_ARENA_MAX, 1)  # threads then reuse that memory too
        _ask_for_huge_pages()
    _load_nibabel()


def _ask_for_huge_pages() -> None:
    """Have the heap grow by pages of 2 MB, which spares a tenth of a fit's time in page faults.

    NumPy asks Linux for them under any large array. This one is never touched, and leaves that request behind.
    """
    import numpy as np

    if resource.getrlimit(resource.RLIMIT_AS)[0] == resource.RLIM_INFINITY:  # It would count against a limit.
        np.empty(KEPT_FREE - 2**22, np.uint8)


def _load_nibabel() -> None:
    """Load nibabel without pydicom, which takes a quarter of a second, and which it wants only
    for header extensions.
    """
    if "pydicom" not in sys.modules:
        sys.modules["pydicom"] = None  # type: ignore[assignment]
        try:
            import nibabel  # noqa: F401
        finally:
            del sys.modules["pydicom"]


def is_launched() -> bool:
    """Tell whether mpiexec or srun started this process."""
    return any(name in os.environ for name in RANK_VARIABLES)


def launcher_rank() -> int:
    """Return this process's rank as mpiexec or srun gave it, known without starting MPI."""
    return next((int(os.environ[name]) for name in RANK_VARIABLES if os.environ.get(name, "").isdigit()), 0)
