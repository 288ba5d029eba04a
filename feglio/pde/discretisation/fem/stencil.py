"""The stiffness as a stencil: DOLFINx's cell matrices summed into diagonals, and applied by the kernel in stencil.c.

    (S c)_i = sum over the neighbours j of w_ij (c_j - c_i),    w_ij = sum over cells of K_cell : S_ij^cell

c is the nodal concentration, K_cell the diffusion tensor of a cell, and S^cell the stiffness of one cell for each
component of K. The main diagonal is implied, so rounding w to single precision creates no mass.
"""

import ctypes
import functools
import itertools
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from feglio.arrays import Array
from feglio.pde.discretisation.fem.nodes import BLOCK, Nodes
from feglio.pde.model import tensors
from feglio.pde.model.medium import Medium
from feglio.runtime.compiler import load_library
from feglio.runtime.threads import kernel_threads

WORTH_A_THREAD = 12_000  # nodes; with fewer, waking a thread costs more than it saves
SPARE_BLOCKS = 16  # that the kernel's prefetches may name


class Stiffness(NamedTuple):
    """A stiffness is `gain` times the `weights`, which have a padded row for each upper diagonal, or one for all."""

    weights: Array
    gain: float = 1.0


class _Layout(ctypes.Structure):
    _fields_ = (
        ("size", ctypes.c_long),
        ("blocks", ctypes.c_long),
        ("block", ctypes.c_void_p),
        ("diagonals", ctypes.c_long),
        ("offsets", ctypes.c_void_p),
        ("pitch", ctypes.c_long),
        ("line", ctypes.c_long),
        ("plane", ctypes.c_long),
    )


class Stencil:
    """A stencil multiplies by a stiffness, over the rank's nodes."""

    def __init__(self, nodes: Nodes, *, isotropic: bool = False) -> None:
        """On cubes, an `isotropic` K is kept as one weight a cell, from which the kernel makes the diagonals."""
        self.nodes = nodes
        dimension, every = nodes.box.dimension, nodes.shape[0] * nodes.plane
        self._steps = [step for step in itertools.product((-1, 0, 1), repeat=dimension) if step > (0,) * dimension]
        self._by_cell = isotropic and dimension == 3 and len(set(nodes.box.spacing)) == 1
        self._corners = np.array(list(np.ndindex((2,) * dimension)))
        self._offsets = (np.array(self._steps) @ nodes.strides).astype(np.long)
        self._pad = -(-(int(self._offsets.max()) + BLOCK) // 16) * 16
        self._pitch = -(-(every + 2 * self._pad) // 1024) * 1024 + 80  # rows fall into different cache sets
        self._own = slice(self._pad, self._pad + every)
        count = nodes.blocks.size
        self._blocks = np.zeros((count + SPARE_BLOCKS, 2), np.intc)
        self._blocks[:count] = np.column_stack([nodes.blocks, BLOCK * np.arange(count)])
        self._layout = self._lay_out(0, count)
        lowest, highest = np.searchsorted(nodes.blocks, [nodes.plane, every - nodes.plane - BLOCK]).tolist()
        self._end_planes = [self._lay_out(0, lowest), self._lay_out(highest, count)]
        self._room = threading.local()

    def stiffness(self, medium: Medium, name: str, cell_matrices: Array) -> Stiffness:
        """Return the stiffness of one term of K, from one cell's for a unit of each packed component."""
        nodes, cells = self.nodes, self.nodes.touching_cells
        diffusivity = medium.penalised(name, cells).astype(np.float32, copy=False)
        matrices = cell_matrices.astype(np.float32)
        if len(diffusivity) == 1:  # a multiple of I
            matrices = matrices[tensors.identity(nodes.box.dimension) > 0].sum(0)[None]
        # Each cell's K lies at its first node, so that a corner of all cells is one shift of a flat array.
        padding = [(0, 0), (0, nodes.slab.stop - cells.stop), *[(0, 1)] * (nodes.box.dimension - 1)]
        diffusivity = np.pad(diffusivity, padding).reshape(len(diffusivity), -1)
        first_node = self._pad - (nodes.slab.start - cells.start) * nodes.plane
        if self._by_cell:  # The entry between two opposite corners is also that across a face, and an edge has none.
            weights = self._padded(1)
            np.multiply(diffusivity, matrices[0, 0, -1], out=weights[:, first_node : self._own.stop])
            return Stiffness(weights)
        weights, corners = self._padded(len(self._steps)), self._corners
        for a, b in itertools.combinations(range(len(corners)), 2):
            diagonal = weights[self._steps.index(tuple(corners[b] - corners[a]))]
            row, entries = diagonal[first_node + corners[a] @ nodes.strides : self._own.stop], matrices[:, a, b]
            row += (entries @ diffusivity if len(entries) > 1 else entries * diffusivity[0])[: row.size]
        return Stiffness(weights)

    def combined(self, coefficients: Array, terms: Sequence[Stiffness]) -> Stiffness:
        """Return the sum of the terms, each times its coefficient. A single one shares its weights."""
        if len(terms) == 1:
            return Stiffness(terms[0].weights, float(coefficients[0]))
        weights = self._padded(len(terms[0].weights), np.empty)
        for n, row in enumerate(weights):
            np.multiply(terms[0].weights[n], np.float32(coefficients[0]), out=row)
            for coefficient, term in zip(coefficients[1:], terms[1:]):
                row += np.float32(coefficient) * term.weights[n]
        return Stiffness(weights)

    def row_bounds(self, matrix: Stiffness) -> Array:
        """Return Gershgorin's bound of each row: |S_ii| + the sum of |S_ij|, where the row sums to 0."""
        start, stop = self._own.start, self._own.stop
        total = np.zeros(stop - start, np.float32)
        if self._by_cell:  # Each of a node's cells couples it to four others.
            for offset in self._corners @ self.nodes.strides:
                total += matrix.weights[0, start - offset : stop - offset]
            total *= 4
        else:
            for row, offset in zip(matrix.weights, self._offsets):
                negative = np.minimum(row, 0)
                total += negative[start:stop] + negative[start - offset : stop - offset]
        return -2 * matrix.gain * self.nodes.from_grid(total)

    def product(
        self, matrix: Stiffness, state: Array, out: Array, mass: Array | None = None, guess: Array | None = None
    ) -> Array:
        """Write S state into `out`, in double precision.

        With the `mass`, write (M + S) state. With a `guess` too, write the residual S state - (M + S) guess.
        """
        state, spread = np.ascontiguousarray(state, np.float64), self._scratch(1)[0]
        work, vectors = self._work_on(spread), (_address(state), _address(guess))
        if self.nodes.slab.comm.size > 1:  # The neighbours cannot wait for the kernel to spread the planes they need.
            for plane in self._end_planes:
                _kernels().stencil_spread(plane, *work[1:], 1, None, *vectors)
            self._exchange(spread)
        _kernels().stencil_product(*work, *self._of(matrix), *vectors, _address(mass), _address(out))
        return out

    def polynomial(
        self, matrix: Stiffness, scale: Array, series: Sequence[float], states: Array, sources: Array | None
    ) -> Array:
        """Return p(A) (A state + scale * source) for a state or each of a stack, in single precision, by Horner's rule.

        A is `scale` * S, and p has the coefficients in `series`, from the constant up.
        """
        states = np.ascontiguousarray(states, np.float32)
        sources = None if sources is None else np.ascontiguousarray(sources, np.float32)
        rows, result = states.size // states.shape[-1], np.empty_like(states)
        spare, load, total = self._scratch(rows)

        def apply(x: Array, gain: float, source: Array | None, factor: float, out: Array) -> None:
            self._exchange(x)
            packs = out is result
            terms = (rows, _address(source), _address(scale), factor, self._start(load))
            target = _address(out) if packs else self._start(out)
            _kernels().stencil_horner(*self._work_on(x), *self._of(matrix, gain), *terms, target, packs)

        _kernels().stencil_spread(*self._work_on(spare), rows, _address(states), None, None)
        apply(spare, 1, sources, 0, load)
        x, gain = load, series[-1]
        for factor in series[-2:0:-1]:
            apply(x, gain, None, factor, total)
            x, gain, total, spare = total, 1, spare, total
        apply(x, gain, None, series[0], result)
        return result

    def _lay_out(self, first: int, stop: int) -> Any:
        """Return the kernel's layout for a run of the blocks."""
        blocks = (stop - first, _address(self._blocks[first:]))
        strides = self.nodes.strides[1::-1] * self._by_cell
        diagonals = (len(self._steps), _address(self._offsets))
        return ctypes.pointer(_Layout(self.nodes.size, *blocks, *diagonals, self._pitch, *strides))

    def _padded(self, rows: int, allocate: Callable[..., Array] = np.zeros) -> Array:
        """Return aligned single-precision vectors over all nodes, with room for the neighbouring ranks' planes."""
        memory = allocate(rows * self._pitch + 16, np.float32)
        first = -memory.ctypes.data % 64 // 4
        return memory[first : first + rows * self._pitch].reshape(rows, self._pitch)

    def _scratch(self, rows: int) -> list[Array]:
        """Return three padded stacks, which the same thread's next call hands out again."""
        if not hasattr(self._room, "stacks") or len(self._room.stacks[0]) < rows:
            self._room.stacks = [self._padded(rows) for _ in range(3)]
        return [stack[:rows] for stack in self._room.stacks]

    def _exchange(self, spread: Array) -> None:
        """Fill in the neighbours' planes."""
        slab, plane, start, stop = self.nodes.slab, self.nodes.plane, self._own.start, self._own.stop
        if slab.comm.size > 1:
            slab.exchange(
                (spread[:, start : start + plane], spread[:, start - plane : start]),
                (spread[:, stop - plane : stop], spread[:, stop : stop + plane]),
            )

    def _work_on(self, spread: Array) -> tuple[Any, int, int]:
        """Return the arguments that every kernel begins with."""
        threads = min(kernel_threads(), max(self.nodes.size * len(spread) // WORTH_A_THREAD, 1))
        return self._layout, threads, self._start(spread)

    def _of(self, matrix: Stiffness, gain: float = 1) -> tuple[int, float]:
        return self._start(matrix.weights), gain * matrix.gain

    def _start(self, padded: Array) -> int:
        return padded.ctypes.data + 4 * self._pad


def _address(array: Array | None) -> int | None:
    return None if array is None else array.ctypes.data


@functools.cache
def _kernels() -> ctypes.CDLL:
    kernels = load_library(Path(__file__).with_suffix(".c"))
    pointer, count, number = ctypes.c_void_p, ctypes.c_long, ctypes.c_float
    shared: list[Any] = [pointer, ctypes.c_int, pointer]
    kernels.stencil_spread.argtypes = [*shared, count, pointer, pointer, pointer]
    kernels.stencil_product.argtypes = [*shared, pointer, number, pointer, pointer, pointer, pointer]
    terms: list[Any] = [count, pointer, pointer, number, pointer]
    kernels.stencil_horner.argtypes = [*shared, pointer, number, *terms, pointer, ctypes.c_int]
    kernels.stencil_spread.restype = kernels.stencil_product.restype = kernels.stencil_horner.restype = None
    return kernels
