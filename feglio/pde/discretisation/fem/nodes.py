"""The layout of a state: the nodes of a box in blocks, dealt to MPI ranks in slabs.

    mean of a cell = 2^-d sum of its corners' values,    in d dimensions

That mean and its transpose lead between nodes and cells, by the kernels in nodes.c.
"""

import ctypes
import math
from pathlib import Path

import numpy as np

from feglio.arrays import Array
from feglio.pde.model.box import Box
from feglio.runtime.compiler import load_library
from feglio.runtime.parallel import Slab
from feglio.runtime.petsc import MPI

BLOCK = 8  # nodes in a row that are stored together, as the kernels take them
KERNELS = Path(__file__).with_suffix(".c")


class _Layout(ctypes.Structure):
    _fields_ = (
        ("blocks", ctypes.c_long),
        ("start", ctypes.c_void_p),
        *((name, ctypes.c_long) for name in ("planes", "plane", "layers", "lines", "length", "line")),
    )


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
        self.strides = np.cumprod((1, *self.shape[:0:-1]))[::-1]
        lines = [x + h * np.arange(n + 1) for x, h, n in zip(box.corner, box.spacing, box.shape)]
        self.axes = (lines[0][slab.start : slab.stop], *lines[1:])
        self._on_first_plane = stored[: np.searchsorted(stored, self.plane)].copy()
        cells = self.own_cells.stop - self.own_cells.start, math.prod(box.shape[1:-1]), box.shape[-1]
        line = self.shape[-1] * (box.dimension == 3)
        self._layout = _Layout(self.blocks.size, self.blocks.ctypes.data, self.shape[0], self.plane, *cells, line)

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
        states = _real(state).reshape(-1, self.size)
        first = np.zeros((len(states), self.plane), states.dtype)
        first[:, self._on_first_plane] = states[:, : self._on_first_plane.size]
        cells = np.empty((len(states), self._layout.layers * math.prod(self.box.shape[1:])), states.dtype)
        for each in zip(states, self.slab.from_above(first), cells):
            self._run("to_cells", *each)
        return cells.reshape(*state.shape[:-1], -1)

    def from_cells(self, cells: Array) -> Array:
        """Return the transpose of `to_cells`."""
        layers = _real(cells).reshape(self._layout.layers, *self.box.shape[1:])
        state = np.empty(self.size, layers.dtype)
        self._run("from_cells", layers, self.slab.from_below(layers[-1]), state)
        return state

    def _run(self, kernel: str, given: Array, neighbours: Array, out: Array) -> None:
        addresses = (ctypes.c_void_p(each.ctypes.data) for each in (given, neighbours, out))
        if not getattr(load_library(KERNELS), f"{kernel}_{out.dtype.name}")(ctypes.byref(self._layout), *addresses):
            raise MemoryError


def _real(values: Array) -> Array:
    return np.ascontiguousarray(values, np.result_type(values, np.float32))


def _at_corners(cells: Array) -> Array:
    """Return the nodes at the corners of some cells."""
    nodes = np.pad(cells, (0, 1))
    for axis in range(cells.ndim):
        along = np.moveaxis(nodes, axis, 0)
        along[1:] |= along[:-1]
    return nodes


def _covering(needed: Array) -> Array:
    """Return the starts of blocks that hold every needed node and do not overlap. There is at least one."""
    if not needed.any():
        return np.zeros(1, int)
    starts, stops = np.flatnonzero(np.diff(needed, prepend=False, append=False)).reshape(-1, 2).T
    apart = starts[1:] - stops[:-1] >= BLOCK - 1
    starts, stops = starts[np.append(True, apart)], stops[np.append(apart, True)]
    counts = -(-(stops - starts) // BLOCK)
    return np.repeat(starts - BLOCK * (np.cumsum(counts) - counts), counts) + BLOCK * np.arange(counts.sum())
