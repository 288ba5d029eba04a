"""One Q1 cell's stiffness in closed form, for the coarse model of a spectral fit, which must not need DOLFINx."""

import functools

import numpy as np

from feglio.arrays import Array


def closed_form_matrices(spacing: tuple[float, ...]) -> Array:
    """Return what `forms.cell_matrices` does, as Kronecker products of the integrals of two hat functions on an
    interval.
    """

    def integrals(width: float, first_sloped: bool, second_sloped: bool) -> Array:
        slopes = np.array([-1, 1]) / width
        means = np.array([0.5, 0.5])
        if not first_sloped and not second_sloped:
            return width * np.array([[2, 1], [1, 2]]) / 6
        return width * np.outer(slopes if first_sloped else means, slopes if second_sloped else means)

    matrices = []
    for i, j in zip(*np.triu_indices(len(spacing))):
        matrix = functools.reduce(np.kron, [integrals(h, axis == i, axis == j) for axis, h in enumerate(spacing)])
        matrices.append(matrix if i == j else matrix + matrix.T)
    return np.array(matrices)
