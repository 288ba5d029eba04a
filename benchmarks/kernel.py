"""Print the GB/s that one core's operator product moves, and the GB/s that it can stream from memory at best.

The product is credited only with what it must move: 13 weights of 4 bytes, and the mass, input and output of 8.
"""

import sys
import timeit
from collections.abc import Callable

import numpy as np

from feglio.pde.discretisation.fem.diffusion import FiniteElements
from feglio.pde.model.box import Box
from feglio.pde.model.medium import Medium
from feglio.runtime.petsc import MPI

BYTES_A_NODE = 13 * 4 + 3 * 8


def rate(size: int, work: Callable[[], object]) -> float:
    return size / min(timeit.repeat(work, number=1, repeat=15)) / 1e9


def main(side: int) -> None:
    shape = (side,) * 3
    fibres = np.broadcast_to(np.float32(0.1), (6, *shape))  # so that all 13 diagonals are stored
    medium = Medium.of_tissue(Box((0.0,) * 3, (1.0,) * 3, shape), np.ones(shape), np.zeros(shape), 5, fibres)
    space = FiniteElements(medium, MPI.COMM_SELF)
    state, out = np.random.default_rng(0).random((2, space.mass.size))
    moved = BYTES_A_NODE * state.size
    product = rate(moved, lambda: space.stencil.product(space.terms[0], state, out, space.mass))
    first, second = np.ones((2, moved // 8))
    streams = (lambda: first @ second, lambda: np.copyto(first, second))
    print(product, max(rate(2 * first.nbytes, stream) for stream in streams))


if __name__ == "__main__":
    main(int(sys.argv[1]))
