"""The stiffness of one Q1 cell in closed form, for the coarse model of a spectral fit, which must not need DOLFINx.

    S_ab^(ij) = int d_i v_a d_j v_b dx

v_a is the hat function of corner a, and (i, j) a component of K. Each integral is a product of one along each axis.
"""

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
