"""Symmetric tensor fields, and the fibre tensor T that a water tensor implies (Eqs. 5 to 9).

A field is packed components first, as the upper triangle by rows: xx xy xz yy yz zz, or xx xy yy in 2D.
"""

from typing import Literal

import numpy as np

from feglio.arrays import Array, ratio

type Weighting = Literal["fa", "principal", "jbabdi", "von-mises"]


def dimension_of(packed: Array) -> int:
    return {3: 2, 6: 3}[len(packed)]


def identity(dimension: int) -> Array:
    """Return the identity as a packed tensor."""
    return pack(np.eye(dimension, dtype=np.float32))


def pack(matrices: Array) -> Array:
    """Convert from symmetric matrices of shape (..., d, d) to their upper triangles, of shape (components, ...)."""
    rows, columns = np.triu_indices(matrices.shape[-1])
    return np.moveaxis(matrices[..., rows, columns], -1, 0)


def unpack(packed: Array) -> Array:
    """Return the inverse of `pack`."""
    dimension = dimension_of(packed)
    place = np.zeros((dimension, dimension), int)
    place[np.triu_indices(dimension)] = np.arange(len(packed))
    return np.moveaxis(packed, 0, -1)[..., np.maximum(place, place.T)]


def trace(packed: Array) -> Array:
    return packed[identity(dimension_of(packed)) > 0].sum(axis=0)


def transformed(packed: Array, matrix: Array) -> Array:
    """Return A T A' for every tensor T of a 3D field; an A of two rows gives the tensors within that plane."""
    mixing = pack(matrix @ unpack(np.eye(6)) @ matrix.T).astype(packed.dtype)
    return np.tensordot(mixing, packed, 1)


def from_eigen(values: Array, vectors: Array) -> Array:
    """Return the packed tensors with these eigenvalues, and the eigenvectors in the columns of `vectors`."""
    return pack((vectors * values[..., None, :]) @ vectors.swapaxes(-1, -2))


def is_positive(packed: Array) -> Array:
    """Return the mask of where a 3D tensor is positive definite, by its leading minors."""
    xx, xy, xz, yy, yz, zz = packed
    minor = xx * yy - xy * xy
    return (xx > 0) & (minor > 0) & (zz * minor - xx * yz * yz - yy * xz * xz + 2 * xy * xz * yz > 0)


def fractional_anisotropy(packed: Array) -> Array:
    """Return the fractional anisotropy of Eq. 6, from the invariants."""
    xx, xy, xz, yy, yz, zz = packed
    shear = xy * xy + xz * xz + yz * yz
    spread = ((xx - yy) ** 2 + (yy - zz) ** 2 + (zz - xx) ** 2) / 2 + 3 * shear
    return np.sqrt(ratio(spread, xx * xx + yy * yy + zz * zz + 2 * shear))


def principal_direction(packed: Array) -> Array:
    """Return the first eigenvector of each in a row of 3D tensors, several times as fast as LAPACK would.

    The 128th power leaves no other. A small diagonal is added, so that even a tensor of zeros has one.
    """
    power = ratio(packed, np.abs(packed).max(axis=0)) + pack(np.diag([0.1, 0.1, 0.100001]))[:, None]
    power = np.moveaxis(unpack(power), 0, -1).copy()
    for _ in range(7):
        power = np.einsum("ikn,kjn->ijn", power, power)
    column = power[np.einsum("iin->in", power).argmax(axis=0), :, np.arange(power.shape[-1])]
    return column / np.linalg.norm(column, axis=1, keepdims=True)


def fibre_tensor(water: Array, weighting: Weighting) -> Array:
    """Return the tensor that k_f multiplies, from water tensors in units of 1e-3 mm2/s with no negative eigenvalue.

    Eq. 8 follows Jbabdi et al. (2005), who stretch the first eigenvalue in linear and planar voxels and the second
    in planar ones; T is the part that grows with the stretch. Eq. 9 is Eq. 7 plus an isotropic term of its own.
    """
    if weighting == "fa":
        return fractional_anisotropy(water) * water
    values, vectors = np.linalg.eigh(unpack(water))
    least, middle, largest = np.moveaxis(np.maximum(values, 0), -1, 0)
    if weighting == "jbabdi":
        total = least + middle + largest
        linear = ratio(largest - middle, total)
        planar = ratio(2 * (middle - least), total)
        return from_eigen(np.stack([planar * middle, (linear + planar) * largest], axis=-1), vectors[..., 1:])
    return from_eigen(largest[..., None], vectors[..., 2:])
