"""The ranks of a call: a communicator of feglio's own, and what happens when some of them fail."""

import contextlib
import functools
import os
import pickle
import sys
import time
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import TYPE_CHECKING, cast

from feglio.errors import InputError, explain_error
from feglio.runtime.process import is_launched

if TYPE_CHECKING:
    from mpi4py import MPI

PATIENCE = 5.0  # seconds that a failed rank waits for the others to fail too
ALONE = cast("MPI.Intracomm", SimpleNamespace(rank=0, size=1))
"""A stand-in for a communicator of one rank, which needs no MPI."""


def world() -> "MPI.Intracomm":
    """Return all ranks, on a channel that the calling program's own messages cannot reach.

    A process that nothing has launched or started MPI in is `ALONE`, so sizes alone need no MPI.
    """
    has_mpi = is_launched() or "mpi4py.MPI" in sys.modules
    ranks = _channel("work") if has_mpi else ALONE
    tasks = os.environ.get("SLURM_STEP_NUM_TASKS", "")
    if ranks.size == 1 and tasks.isdecimal() and int(tasks) > 1:
        raise InputError(
            f"srun started {tasks} tasks, but MPI joins none of them, so each would do all the work; run it with "
            "srun --mpi=pmi2 or with mpiexec, or unset SLURM_STEP_NUM_TASKS if each task has a case of its own"
        )
    return ranks


@functools.cache
def _channel(_purpose: str) -> "MPI.Intracomm":
    from feglio.runtime.petsc import MPI

    return MPI.COMM_WORLD.Dup()


def run_on_each_rank[T](comm: "MPI.Intracomm", work: Callable[[], T]) -> T:
    """Have each rank do its own `work`, which talks to no other. If any raises, all do."""
    if comm.size == 1:
        return work()
    try:
        value = work()
    except BaseException as error:
        comm.allgather(_portable(error))
        raise
    for elsewhere in comm.allgather(None):
        if elsewhere is not None:
            raise elsewhere
    return value


def run_on_root[T](comm: "MPI.Intracomm", work: Callable[[], T]) -> T:
    """Run `work` on rank 0 alone. Every rank gets its value, or raises its exception."""
    if comm.size == 1:
        return work()
    return comm.bcast(run_on_each_rank(comm, lambda: work() if comm.rank == 0 else None))


@contextlib.contextmanager
def fail_together() -> Iterator["MPI.Intracomm"]:
    """Let an exception leave this block on all ranks or on none.

    A rank that fails alone in the middle of a solve leaves the others waiting for it, where nothing can reach them.
    It then says why, and ends the job.
    """
    comm = world()
    alarm = _channel("failures") if comm.size > 1 else comm  # whatever is left unfinished on the other
    try:
        yield comm
    except BaseException as error:
        if comm.size > 1:
            _await_the_others(alarm, error)
        raise


def _await_the_others(alarm: "MPI.Intracomm", error: BaseException) -> None:
    from mpi4py import MPI

    others = [rank for rank in range(alarm.size) if rank != alarm.rank]
    sent = [alarm.Isend(b"", rank) for rank in others]
    heard = {rank: alarm.Irecv(bytearray(), rank) for rank in others}
    deadline = time.monotonic() + PATIENCE
    while not MPI.Request.Testall([*sent, *heard.values()]):
        if time.monotonic() > deadline:
            message, status = explain_error(error)
            if any(request.Test() for rank, request in heard.items() if rank < alarm.rank):
                time.sleep(PATIENCE)  # the lowest failed rank speaks
            print(message, file=sys.stderr, flush=True)
            time.sleep(0.2)  # for the launcher to pass the message on
            MPI.COMM_WORLD.Abort(status)
        time.sleep(0.01)


def _portable(error: BaseException) -> BaseException:
    """Return the error, or a stand-in if it cannot be sent to another rank."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"another rank raised {error!r}")
