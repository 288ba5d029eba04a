"""MPI: who owns which planes of a box, and how ranks share values and work."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from feglio.arrays import Array
from feglio.errors import InputError
from feglio.runtime.petsc import MPI
from feglio.runtime.threads import map_in_threads


class Slab:
    """A slab is this rank's run of the planes along a box's first axis: two or more, and an
    even share of their `work`.
    """

    def __init__(self, work: Array, comm: MPI.Intracomm) -> None:
        planes = len(work)
        if planes < 2 * comm.size and comm.size > 1:
            raise InputError(
                f"the mesh has {planes} planes of nodes, too few for {comm.size} MPI ranks; "
                f"run on at most {max(planes // 2, 1)}"
            )
        self.comm = comm
        ends, done = [0], np.cumsum(work) - work / 2
        for rank in range(1, comm.size):
            even = int(np.searchsorted(done, work.sum() * rank / comm.size))
            ends.append(min(max(even, ends[-1] + 2), planes - 2 * (comm.size - rank)))
        self.start, self.stop = [*ends, planes][comm.rank : comm.rank + 2]
        self.below = comm.rank - 1 if comm.rank > 0 else MPI.PROC_NULL
        self.above = comm.rank + 1 if comm.rank < comm.size - 1 else MPI.PROC_NULL

    def from_above(self, first_plane: Array) -> Array:
        """Hand this rank's first plane down, and return that of the rank above (zeros on the last rank)."""
        return self._shift(first_plane, self.below, self.above)

    def from_below(self, last_plane: Array) -> Array:
        """Hand this rank's last plane up, and return that of the rank below (zeros on the first rank)."""
        return self._shift(last_plane, self.above, self.below)

    def exchange(self, lower: tuple[Array, Array], upper: tuple[Array, Array]) -> None:
        """Swap planes with both neighbours at once. Each side gives the plane to send and the ghost plane to fill."""
        sides = [(rank, *side) for rank, side in ((self.below, lower), (self.above, upper)) if rank != MPI.PROC_NULL]
        arrivals = [ghost if ghost.flags.c_contiguous else np.empty(ghost.shape, ghost.dtype) for *_, ghost in sides]
        requests = [self.comm.Irecv(arrival, rank) for arrival, (rank, *_) in zip(arrivals, sides)]
        requests += [self.comm.Isend(np.ascontiguousarray(plane), rank) for rank, plane, _ in sides]
        MPI.Request.Waitall(requests)
        for arrival, (*_, ghost) in zip(arrivals, sides):
            if arrival is not ghost:
                ghost[:] = arrival

    def _shift(self, plane: Array, to: int, source: int) -> Array:
        received = np.zeros(plane.shape, plane.dtype)
        if self.comm.size > 1:
            self.comm.Sendrecv(np.ascontiguousarray(plane), to, recvbuf=received, source=source)
        return received


def sum_over_ranks(comm: MPI.Intracomm, values: Array | float) -> Array:
    """Return the sum over ranks, on every rank."""
    values = np.asarray(values, order="C")
    if comm.size == 1:
        return values
    total = np.empty_like(values)
    comm.Allreduce(values, total)
    return total


def gather_over_ranks(comm: MPI.Intracomm, slab: Array) -> Array:
    """Return the ranks' slabs joined along the first axis into the whole field, on every rank."""
    if comm.size == 1:
        return slab
    planes = np.array(comm.allgather(len(slab)))
    whole = np.empty((planes.sum(), *slab.shape[1:]), slab.dtype)
    comm.Allgatherv(np.ascontiguousarray(slab), (whole, planes * math.prod(slab.shape[1:])))
    return whole


def map_over_ranks[T, R](
    comm: MPI.Intracomm, work: Callable[[T], R], items: Sequence[T], *, threads: bool = True
) -> list[R]:
    """Do `work` on each item, which the ranks and their `threads` take in turn.

    Every rank gets all results, in order.
    """
    mine = items[comm.rank :: comm.size]
    own = map_in_threads(work, mine) if threads else [work(item) for item in mine]
    shares = comm.allgather(own) if comm.size > 1 else [own]
    return [shares[n % comm.size][n // comm.size] for n in range(len(items))]
