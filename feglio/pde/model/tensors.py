"""Symmetric tensor fields, and the fibre tensor T that a water tensor D implies (Eqs. 5 to 9).

    T = FA(D) D    (Eq. 5),        T = lambda_1 e_1 e_1'    (Eqs. 7 and 9)

D is in units of 1e-3 mm2/s, and T has no unit. FA is the fractional anisotropy, and lambda_1 and e_1 are D's largest
eigenpair. A field is packed components first, as the upper triangle by rows: xx xy xz yy yz zz, or xx xy yy in 2D.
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


def largest_eigenpair(packed: Array) -> tuple[Array, Array]:
    """Return each 3D tensor's largest eigenvalue lambda_1, and its unit eigenvector with the components first.

    lambda_1 is the trigonometric root of the characteristic cubic, and the eigenvector is the longest column of the
    adjugate of D - lambda_1 I. That is several times as fast as LAPACK, which takes over where lambda_1 is repeated.
    """
    xx, xy, xz, yy, yz, zz = flat = packed.reshape(6, -1).astype(float)
    mean = (xx + yy + zz) / 3
    a, b, c = xx - mean, yy - mean, zz - mean
    radius = np.sqrt((a * a + b * b + c * c + 2 * (xy * xy + xz * xz + yz * yz)) / 6)
    determinant = a * (b * c - yz * yz) - xy * (xy * c - 2 * xz * yz) - b * xz * xz
    largest = mean + 2 * radius * np.cos(np.arccos(ratio(determinant, 2 * radius * radius * radius).clip(-1, 1)) / 3)
    a, b, c = xx - largest, yy - largest, zz - largest
    adjugate = np.array(
        [b * c - yz * yz, xz * yz - xy * c, xy * yz - b * xz, a * c - xz * xz, xy * xz - a * yz, a * b - xy * xy]
    )
    longest = adjugate[[0, 3, 5]].argmax(axis=0)
    vector = np.take_along_axis(adjugate, unpack(np.arange(6))[:, longest], axis=0)
    length = np.sqrt(np.einsum("in,in->n", vector, vector))
    vector = ratio(vector, length)
    repeated = length <= 1e-4 * radius * radius
    vector[:, repeated] = np.linalg.eigh(unpack(flat[:, repeated]))[1][..., 2].T
    return largest.reshape(packed.shape[1:]), vector.reshape(3, *packed.shape[1:])


def fibre_tensor(water: Array, weighting: Weighting) -> Array:
    """Return the tensor that k_f multiplies, from water tensors in units of 1e-3 mm2/s with no negative eigenvalue.

    Eq. 8 follows Jbabdi et al. (2005), who stretch the first eigenvalue in linear and planar voxels and the second
    in planar ones; T is the part that grows with the stretch. Eq. 9 is Eq. 7 plus an isotropic term of its own.
    """
    if weighting == "fa":
        return fractional_anisotropy(water) * water
    if weighting != "jbabdi":
        largest, direction = largest_eigenpair(water)
        return (largest * direction[np.triu_indices(3)[0]] * direction[np.triu_indices(3)[1]]).astype(water.dtype)
    values, vectors = np.linalg.eigh(unpack(water))
    least, middle, largest = np.moveaxis(np.maximum(values, 0), -1, 0)
    total = least + middle + largest
    linear = ratio(largest - middle, total)
    planar = ratio(2 * (middle - least), total)
    return from_eigen(np.stack([planar * middle, (linear + planar) * largest], axis=-1), vectors[..., 1:])
