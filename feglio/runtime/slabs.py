"""Fields of a whole box that are made in slabs of a few planes, which the ranks and their threads share out.

A slab stays in the processor's cache while a formula works on it. The slabs depend on the field's shape alone, so no
number of ranks or threads changes a digit. All ranks of a `comm` must make the same call. Each then
makes only its own slabs, and is sent the others.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from feglio.arrays import Array
from feglio.runtime.ranks import ALONE
from feglio.runtime.threads import map_in_threads

if TYPE_CHECKING:
    from mpi4py import MPI

type Sharing = MPI.Intracomm
"""The ranks that share a piece of work. With `ALONE`, the caller does all of it."""

SLAB_VALUES = 2**19  # two megabytes of single precision: with fewer, Python's own time begins to show


def fill_by_slabs(fields: Sequence[Array], fill: Callable[[slice], object], values: int, comm: Sharing) -> None:
    """Have `fill` write each slab of some contiguous fields of one shape. The whole work handles so many `values`."""
    planes = len(fields[0])
    count = max(min(math.ceil(values / SLAB_VALUES), planes), 1)
    ends = np.arange(count + 1) * planes // count
    slabs = [slice(*pair) for pair in itertools.pairwise(ends.tolist())]
    if comm.size == 1 or count == 1:
        map_in_threads(fill, slabs)
        return
    from mpi4py import MPI

    firsts = np.arange(comm.size + 1) * count // comm.size
    map_in_threads(fill, slabs[firsts[comm.rank] : firsts[comm.rank + 1]])
    for field in fields:
        comm.Allgatherv(MPI.IN_PLACE, (field, np.diff(ends[firsts]) * field[0].size))


def by_slabs(formula: Callable[..., Array], *fields: Array, comm: Sharing = ALONE) -> Array:
    """Return formula(*fields), for a formula that acts on each plane alone, and fields with the same first axis.

    Sending a slab costs as much as a sum or two, so only a dearer formula is worth a `comm`.
    """
    if fields[0].size <= SLAB_VALUES:
        return formula(*fields)
    empty = formula(*(field[:0] for field in fields))
    result = np.empty((len(fields[0]), *empty.shape[1:]), empty.dtype)

    def fill(planes: slice) -> None:
        result[planes] = formula(*(field[planes] for field in fields))

    fill_by_slabs([result], fill, max(result.size, fields[0].size), comm)
    return result


def map_shared[T, R](comm: Sharing, work: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Do `work` on each item, where the ranks share that work: one item after another, or on a lone rank's threads."""
    return map_in_threads(work, items) if comm.size == 1 else [work(item) for item in items]
