"""Gaussian radial basis functions on a regular lattice: the Phi of Eq. 14.

    f(x) = sum_i p_i exp(-|x - x_i|^2 / (2 w^2)),    w = GAUSSIAN_WIDTH spacing

x_i are the lattice's points in mm, and p_i the coefficients. The Gaussians are separable, so Phi is never formed.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.ndimage

from feglio.arrays import Array, along_axes, bounding_window
from feglio.pde.discretisation.protocol import Discretisation
from feglio.pde.model.box import Box

GAUSSIAN_WIDTH = 2 / 3  # of the spacing: narrower Gaussians sum to a rippled field, wider ones are nearly dependent
# Times the standard deviation of a field: how grey and white matter differ is less known than how places do.
TISSUE_CONTRAST = 2.0


@dataclass(frozen=True)
class Basis:
    """A basis makes a field as the sum of c_i exp(-|x - x_i|^2 / 2 w^2) over the `used` points x_i of a lattice."""

    lattice: Box
    """A Gaussian may sit at each of its cell centres."""
    used: Array
    by_tissue: bool = False
    """Whether one more function, the last, tells white matter from grey: the `whiteness` of `Samples`."""

    @classmethod
    def covering(cls, region: Array, box: Box, spacing: float) -> "Basis":
        """Return the Gaussians of a lattice, centred on the `region` of a box, that lie in that region."""
        low, high = box.part(bounding_window(region)).bounds()
        shape = np.floor((high - low) / spacing + 1e-6).astype(int) + 1
        corner = (low + high - shape * spacing) / 2
        lattice = Box(tuple(corner.tolist()), (spacing,) * box.dimension, tuple(shape.tolist()))
        points = np.stack(np.meshgrid(*lattice.centres(), indexing="ij"), axis=-1)
        share = scipy.ndimage.map_coordinates(
            region.astype(float), np.moveaxis(box.index(points), -1, 0), order=1, mode="nearest"
        )
        return cls(lattice, share >= min(0.27, share.max()))

    @property
    def size(self) -> int:
        return int(self.used.sum()) + self.by_tissue

    @property
    def centres(self) -> Array:
        """Return the Gaussians' centres in mm, one a row."""
        return self.lattice.position(np.argwhere(self.used))

    def expand(self, coefficients: Array, axes: Sequence[Array]) -> Array:
        """Return the sum of the Gaussians on the grid of `axes`, flat, for one set of coefficients or a stack."""
        lead = coefficients.shape[:-1]
        everywhere = np.zeros(lead + self.lattice.shape, coefficients.dtype)
        everywhere[..., self.used] = coefficients[..., : self.size - self.by_tissue]
        return along_axes(self._profiles(axes), everywhere).reshape(*lead, -1)

    def field(self, coefficients: Array, space: Discretisation, whiteness: Array | None) -> Array:
        """Return the field at a discretisation's points."""
        return self.with_tissue(space.from_grid(self.expand(coefficients, space.axes)), coefficients, whiteness)

    def with_tissue(self, field: Array, coefficients: Array, whiteness: Array | None) -> Array:
        """Add any function of the tissue to a flat `field` of the Gaussians."""
        if self.by_tissue and coefficients[..., -1].any():
            assert whiteness is not None
            field += coefficients[..., -1:] * whiteness.astype(field.dtype, copy=False)
        return field

    def project(self, field: Array, space: Discretisation, whiteness: Array | None) -> Array:
        """Return the transpose of `field`."""
        transposed = [profile.T for profile in self._profiles(space.axes)]
        gaussians = along_axes(transposed, space.to_grid(field).reshape([len(x) for x in space.axes]))[self.used]
        return np.append(gaussians, field @ whiteness) if self.by_tissue and whiteness is not None else gaussians

    def precision(self, length: float) -> Array:
        """Return the precision for Gaussians that are correlated over `length` and give a field of unit variance."""
        distance = np.linalg.norm(self.centres[:, None] - self.centres, axis=-1)
        covariance = np.exp(-distance / length)
        at_centres = np.exp(-0.5 * (distance / (GAUSSIAN_WIDTH * self.lattice.spacing[0])) ** 2)
        variance = ((at_centres @ covariance) * at_centres).sum(axis=1).mean()
        return scipy.linalg.block_diag(
            np.linalg.inv(covariance) * variance, np.eye(int(self.by_tissue)) / TISSUE_CONTRAST**2
        )

    def averaging(self) -> Array:
        """Return the row that takes the mean of the Gaussians' coefficients."""
        return (np.arange(self.size) < self.used.sum()) / self.used.sum()

    def _profiles(self, axes: Sequence[Array]) -> list[Array]:
        width = GAUSSIAN_WIDTH * self.lattice.spacing[0]
        exponents = (-0.5 * ((x[:, None] - centres) / width) ** 2 for x, centres in zip(axes, self.lattice.centres()))
        return [np.exp(exponent) * (exponent > -25) for exponent in exponents]  # no subnormal products
