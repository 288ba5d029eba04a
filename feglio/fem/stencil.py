"""The fast operator: DOLFINx's cell matrices summed into diagonals, and applied by the kernel in stencil.c."""

import ctypes
import itertools
from pathlib import Path
from typing import Any

import numpy as np

from feglio.arrays import Array
from feglio.compiler import library
from feglio.fem.nodes import Nodes
from feglio.model.medium import Medium
from feglio.parallel import kernel_threads

WORTH_A_THREAD = 12_000  # nodes; with fewer, waking a thread costs more than it saves


class Stencil:
    """A stiffness matrix is an array of `weights`, one row for each upper diagonal, over this rank's nodes."""

    def __init__(self, nodes: Nodes) -> None:
        self.nodes = nodes
        dimension = nodes.box.dimension
        self._steps = [step for step in itertools.product((-1, 0, 1), repeat=dimension) if step > (0,) * dimension]
        strides = np.cumprod((1, *nodes.shape[:0:-1]))[::-1]
        self._offsets = (np.array(self._steps) @ strides).astype(np.long)
        self._pad = -(-int(self._offsets.max()) // 16) * 16
        self._pitch = -(-(nodes.size + 2 * self._pad) // 1024) * 1024 + 80  # rows fall into different cache sets
        self._own = slice(self._pad, self._pad + nodes.size)
        self._input = self.padded(1)
        self._scratch = [self.padded(0)]
        self._library = _kernels()

    def padded(self, rows: int) -> Array:
        """Zeroed, aligned single-precision vectors with room for the neighbouring ranks' planes."""
        memory = np.zeros(rows * self._pitch + 16, np.float32)
        first = -memory.ctypes.data % 64 // 4
        return memory[first : first + rows * self._pitch].reshape(rows, self._pitch)

    def scratch(self, rows: int) -> list[Array]:
        """Three padded stacks, which the next call hands out again."""
        if len(self._scratch[0]) < rows:
            self._scratch = [self.padded(rows) for _ in range(3)]
        return [stack[:rows] for stack in self._scratch]

    def interior(self, padded: Array) -> Array:
        return padded[:, self._own]

    def weights(self, medium: Medium, name: str, cell_matrices: Array) -> Array:
        """The stiffness of one term of K, from one cell's for a unit of each packed component."""
        nodes, cells = self.nodes, self.nodes.touching_cells
        diffusivity = medium.penalised(name, cells).astype(np.float32, copy=False)
        matrices = cell_matrices.astype(np.float32)
        corners = list(itertools.product((0, 1), repeat=nodes.box.dimension))
        diagonals = np.zeros((len(self._steps), *(n + 1 for n in diffusivity.shape[1:])), np.float32)
        for (a, first), (b, second) in itertools.combinations(enumerate(corners), 2):
            diagonal = diagonals[self._steps.index(tuple(np.subtract(second, first)))]
            at_first = tuple(slice(at, at + n) for at, n in zip(first, diffusivity.shape[1:]))
            diagonal[at_first] += np.tensordot(matrices[:, a, b], diffusivity, 1)
        below = (nodes.slab.start - cells.start) * nodes.plane
        weights = self.padded(len(self._steps))
        weights[:, self._pad - below : self._own.stop] = diagonals.reshape(len(weights), -1)[:, : below + nodes.size]
        return weights

    def combined(self, coefficients: Array, terms: list[Array]) -> Array:
        weights = self.padded(len(self._steps))
        for row, parts in zip(weights, zip(*terms)):
            for coefficient, part in zip(coefficients, parts):
                row += np.float32(coefficient) * part
        return weights

    def diagonal(self, weights: Array) -> Array:
        total = np.zeros(self.nodes.size, np.float32)
        for row, offset in zip(weights, self._offsets):
            total -= row[self._own] + row[self._own.start - offset : self._own.stop - offset]
        return total

    def product(self, weights: Array, state: Array, out: Array, mass: Array | None = None) -> Array:
        """Write S state into `out`, or (M + S) state when the mass is given; these are double precision."""
        self.interior(self._input)[0] = state
        extra = (None, None) if mass is None else (mass.ctypes.data, state.ctypes.data)
        self._library.stencil_product(*self._arguments(weights, self._input), *extra, 1.0, out.ctypes.data)
        return out

    def residual(self, weights: Array, state: Array, guess: Array, mass: Array, out: Array) -> Array:
        """Write S state - (M + S) guess into `out`, by one product."""
        np.subtract(state, guess, out=self.interior(self._input)[0])
        extra = (mass.ctypes.data, guess.ctypes.data, -1.0)
        self._library.stencil_product(*self._arguments(weights, self._input), *extra, out.ctypes.data)
        return out

    def horner(self, weights: Array, states: Array, scale: Array, factor: float, base: Array, out: Array) -> None:
        """Write scale * (S states) + factor * base into `out`; all three stacks come from `padded`."""
        stack = (len(states), self._pitch, scale.ctypes.data, factor, self._start(base), self._start(out))
        self._library.stencil_horner(*self._arguments(weights, states), *stack)

    def _arguments(self, weights: Array, states: Array) -> tuple[Any, ...]:
        """Fill in the neighbours' planes, and give the arguments that both kernels begin with."""
        slab, plane, size = self.nodes.slab, self.nodes.plane, self.nodes.size
        if slab.comm.size > 1:
            start, stop = self._own.start, self._own.stop
            slab.exchange(
                (states[:, start : start + plane], states[:, start - plane : start]),
                (states[:, stop - plane : stop], states[:, stop : stop + plane]),
            )
        threads = min(kernel_threads(), max(size * len(states) // WORTH_A_THREAD, 1))
        diagonals = (len(self._offsets), self._offsets.ctypes.data, self._start(weights), self._pitch)
        return (size, *diagonals, threads, self._start(states))

    def _start(self, padded: Array) -> int:
        return padded.ctypes.data + 4 * self._pad


def _kernels() -> ctypes.CDLL:
    kernels = library(Path(__file__).with_suffix(".c"))
    pointer, size = ctypes.c_void_p, ctypes.c_long
    shared: list[Any] = [size, ctypes.c_int, pointer, pointer, size, ctypes.c_int, pointer]
    kernels.stencil_product.argtypes = [*shared, pointer, pointer, ctypes.c_float, pointer]
    kernels.stencil_horner.argtypes = [*shared, size, size, pointer, ctypes.c_float, pointer, pointer]
    kernels.stencil_product.restype = kernels.stencil_horner.restype = None
    return kernels
