"""How one process uses its cores."""

import functools
import os
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import cast

import loky
import psutil
from threadpoolctl import ThreadpoolController

_worker = threading.local()


def map_in_threads[T, R](work: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Do `work` on each item, on this rank's threads. It pays for work that releases the interpreter's lock."""
    if len(items) < 2 or kernel_threads() == 1:
        return [work(item) for item in items]
    with _blas().limit(limits=1):  # restores a BLAS whose limit is that of the whole process
        pool = ThreadPoolExecutor(kernel_threads(), initializer=_begin_as_worker)
        try:
            return list(pool.map(work, items))
        finally:
            pool.shutdown(cancel_futures=True)


def _begin_as_worker() -> None:
    """Keep a new thread to one core.

    BLIS gives each new thread OMP_NUM_THREADS of its own. Those wait for each other by spinning, and with too few cores
    a fit takes twenty times as long.
    """
    _worker.is_one = True
    _blas().limit(limits=1)


@functools.cache
def _blas() -> ThreadpoolController:
    import numpy  # noqa: F401  (which loads its BLAS)

    return ThreadpoolController().select(user_api="blas")


def run_in_two_threads[A, B](first: Callable[[], A], second: Callable[[], B]) -> tuple[A, B]:
    """Do two pieces of work side by side."""
    return cast(tuple[A, B], tuple(map_in_threads(lambda work: work(), (first, second))))


def kernel_threads() -> int:
    """Return how many threads the caller may use. One that already works side by side with others has only itself."""
    return 1 if getattr(_worker, "is_one", False) else _of_this_rank()


@functools.cache
def _of_this_rank() -> int:
    """Return OMP_NUM_THREADS if it is set, else one under MPI, and else the physical cores within any container's
    quota.
    """
    chosen = os.environ.get("OMP_NUM_THREADS", "").split(",")[0]
    if chosen.isdigit():
        return max(int(chosen), 1)
    if (mpi := sys.modules.get("mpi4py.MPI")) and mpi.Is_initialized() and mpi.COMM_WORLD.size > 1:
        return 1
    allowed = loky.cpu_count()
    return min(allowed, psutil.cpu_count(logical=False) or allowed, 8)  # more would only queue for memory
