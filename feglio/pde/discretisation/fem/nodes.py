"""The layout of a state: the nodes of a box in blocks, dealt to MPI ranks in slabs.

    mean of a cell = 2^-d sum of its corners' values,    in d dimensions

That mean and its transpose lead between nodes and cells.
"""

import math

import numpy as np

from feglio.arrays import Array
from feglio.pde.model.box import Box
from feglio.runtime.parallel import Slab
from feglio.runtime.petsc import MPI

BLOCK = 8  # nodes in a row that are stored together, as stencil.c takes them


class Nodes:
    """The rank's nodes, which lie on the grid of `axes`.

    A state is flat, with `size` values in row-major order. A state holds every node, or else the corners of the cells
    `within` a mask and the few more nodes that fill up their blocks.
    """

    def __init__(self, box: Box, comm: MPI.Intracomm, within: Array | None = None) -> None:
        self.box = box
        needed = np.ones(np.add(box.shape, 1), bool) if within is None else _at_corners(within)
        self.slab = slab = Slab(needed.reshape(len(needed), -1).sum(axis=1), comm)
        self.shape = (slab.stop - slab.start, *needed.shape[1:])
        self.plane = math.prod(self.shape[1:])
        self.blocks = _covering(needed[slab.start : slab.stop].ravel())
        """The first node of each block, among all of the rank's nodes."""
        stored = (self.blocks[:, None] + np.arange(BLOCK)).ravel()
        stored = stored[stored < math.prod(self.shape)]
        self.size = stored.size
        self._stored = None if self.size == math.prod(self.shape) else stored
        self.own_cells = slice(slab.start, min(slab.stop, box.shape[0]))
        self.touching_cells = slice(max(slab.start - 1, 0), self.own_cells.stop)
        self.strides = np.array(_strides(self.shape)[::-1])
        lines = [x + h * np.arange(n + 1) for x, h, n in zip(box.corner, box.spacing, box.shape)]
        self.axes = (lines[0][slab.start : slab.stop], *lines[1:])

    def from_grid(self, values: Array) -> Array:
        """Return the state, or the stack, of flat values at all of the rank's nodes."""
        return values if self._stored is None else np.take(values, self._stored, axis=-1, mode="clip")

    def to_grid(self, state: Array) -> Array:
        """Return the transpose of `from_grid`."""
        if self._stored is None:
            return state
        values = np.zeros((*state.shape[:-1], math.prod(self.shape)), state.dtype)
        for row, part in zip(np.atleast_2d(values), np.atleast_2d(state)):
            row[self._stored] = part
        return values

    def to_cells(self, state: Array) -> Array:
        """Return the mean of each cell's corners, for one state or a stack."""
        values = self.to_grid(state).reshape(-1, *self.shape)
        above = self.slab.from_above(values[:, :1])
        if self.own_cells.stop == self.slab.stop:
            values = np.concatenate([values, above], axis=1)
        flat, spare = values.ravel(), np.empty((2, values.size), values.dtype)
        for n, stride in enumerate(_strides(self.shape)):  # sums that run over the end of a row are dropped below
            flat = np.add(flat[:-stride], flat[stride:], out=spare[n % 2, : flat.size - stride])
        cells = spare[(self.box.dimension - 1) % 2].reshape(values.shape)[(..., *(slice(-1),) * self.box.dimension)]
        return (cells * 0.5**self.box.dimension).reshape(*state.shape[:-1], -1)

    def from_cells(self, cells: Array) -> Array:
        """Return the transpose of `to_cells`."""
        values = _at_corners(
            cells.reshape(-1, *self.box.shape[1:]).astype(np.result_type(cells, np.float32), copy=False)
        )
        values[0] += self.slab.from_below(values[-1])
        return self.from_grid(values[: self.shape[0]].ravel()) * 0.5**self.box.dimension


def _strides(shape: tuple[int, ...]) -> list[int]:
    return np.cumprod((1, *shape[:0:-1])).tolist()


def _at_corners(cells: Array) -> Array:
    """Return the sum over the cells around each node, which for a mask is a logical or."""
    nodes = np.zeros(np.add(cells.shape, 1), cells.dtype)
    nodes[(slice(-1),) * cells.ndim] = cells
    flat, spare = nodes.ravel(), np.empty(nodes.size, nodes.dtype)
    for stride in _strides(nodes.shape):  # the zeros that end each row keep it from the next
        spare[:stride] = flat[:stride]
        np.add(flat[stride:], flat[:-stride], out=spare[stride:])
        flat, spare = spare, flat
    return flat.reshape(nodes.shape)


def _covering(needed: Array) -> Array:
    """Return the starts of blocks that hold every needed node and do not overlap. There is at least one."""
    if not needed.any():
        return np.zeros(1, int)
    starts, stops = np.flatnonzero(np.diff(needed, prepend=False, append=False)).reshape(-1, 2).T
    apart = starts[1:] - stops[:-1] >= BLOCK - 1
    starts, stops = starts[np.append(True, apart)], stops[np.append(apart, True)]
    counts = -(-(stops - starts) // BLOCK)
    return np.repeat(starts - BLOCK * (np.cumsum(counts) - counts), counts) + BLOCK * np.arange(counts.sum())
