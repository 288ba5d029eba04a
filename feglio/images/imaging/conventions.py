"""How each tool lays out a tensor file, and whether the data bear a named convention out."""

from dataclasses import dataclass, replace

import numpy as np

from feglio.arrays import Array
from feglio.images.imaging.volume import Grid, Volume
from feglio.pde.model import tensors
from feglio.runtime.threads import map_in_threads

LAYOUTS = {
    "fsl": ("xx xy xz yy yz zz", "fsl"),
    "mrtrix": ("xx yy zz xy xz yz", "world"),
    "ants": ("xx xy yy xz yz zz", "voxel"),
}
SAMPLE = 5000  # voxels that a convention is judged on
STRAIGHTER = 0.95  # of the bend; the difference must also be sure, by so many standard errors:
SURE = 4.0


@dataclass(frozen=True)
class Convention:
    """A convention is how a tool stores a tensor: the order of its components, and the axes that they lie along."""

    name: str
    order: str
    frame: str
    """The axes are RAS (world), the voxels' (voxel), or those with x negated if the determinant is positive (fsl)."""
    flip: str | None = None
    """The axis of that frame, x, y or z, along which the gradients were negated."""

    @classmethod
    def named(cls, name: str, is_5d: bool, frame: str | None = None, flip: str | None = None) -> "Convention":
        if name == "dipy":  # it keeps the frame of the gradient table, and those are nearly always FSL's bvecs
            return cls(name, LAYOUTS["ants" if is_5d else "fsl"][0], frame or "fsl", flip)
        return cls(name, LAYOUTS[name][0], frame or LAYOUTS[name][1], flip)

    def to_world(self, stored: Array, grid: Grid) -> Array:
        """Convert from stored components of shape (6, ...) to packed ones along world RAS."""
        packed = stored[[self.order.split().index(part) for part in LAYOUTS["fsl"][0].split()]]
        axes = np.eye(3) if self.frame == "world" else grid.axes
        if self.frame == "fsl" and np.linalg.det(axes) > 0:
            axes = axes * [-1, 1, 1]
        return tensors.transformed(packed, axes * [-1 if axis == self.flip else 1 for axis in "xyz"])


def likelier_convention(stored: Volume, named: Convention) -> str | None:
    """Say which other reading is clearly more like a brain, if one is.

    A wrong component order makes many tensors indefinite. A wrong frame leaves them positive, but fibres then
    no longer continue in the direction in which they point.
    """
    voxels = np.argwhere(stored.values.any(axis=0))
    voxels = voxels[np.random.default_rng(0).permutation(len(voxels))[: 4 * SAMPLE]]
    sample = stored.values[(slice(None), *voxels.T)]
    world = named.to_world(sample, stored.grid)
    positive = tensors.is_positive(world)
    for other in (Convention.named(name, False) for name in LAYOUTS):
        share = tensors.is_positive(other.to_world(sample, stored.grid)).mean()
        if share > positive.mean() + 0.2:
            return f'{positive.mean():.0%} of the tensors are positive definite, against {share:.0%} as "{other.name}"'
    fibres = voxels[positive & (tensors.fractional_anisotropy(world) > 0.3)][:SAMPLE]
    if len(fibres) < SAMPLE / 10 or min(stored.grid.shape) < 8:
        return None
    others = {f'dti.frame = "{frame}"': replace(named, frame=frame) for frame in ("fsl", "voxel", "world")}
    others |= {f'dti.flip = "{axis}"': replace(named, flip=axis) for axis in "xyz"}
    others |= {"no dti.flip": replace(named, flip=None)}
    distinct = list(dict.fromkeys([named, *others.values()]))
    found = dict(zip(distinct, map_in_threads(lambda convention: _bend(stored, convention, fibres), distinct)))
    own, bends = found[named], {key: found[other] for key, other in others.items()}
    best = min(bends, key=lambda key: round(bends[key].mean(), 6))
    gain = own - bends[best]
    if bends[best].mean() < STRAIGHTER * own.mean() and gain.mean() > SURE * gain.std() / np.sqrt(gain.size):
        return f"the fibres run straighter with {best}"
    return None


def _bend(stored: Volume, convention: Convention, voxels: Array) -> Array:
    """Return the squared sine between each voxel's fibre and the fibre a step along it."""
    grid = stored.grid

    def direction(at: Array) -> Array:
        water = convention.to_world(stored.values[(slice(None), *at.T)], grid)
        return tensors.largest_eigenpair(water)[1].T

    here = direction(voxels)
    step = max(4.0, 1.5 * grid.voxel_size.max()) * here @ np.linalg.inv(grid.affine[:3, :3]).T
    ends = (np.clip(np.rint(voxels + sign * step).astype(int), 0, np.array(grid.shape) - 1) for sign in (1, -1))
    return np.mean([1 - (here * direction(end)).sum(axis=1) ** 2 for end in ends], axis=0)


def mrtrix_components(water: Array) -> Array:
    """Return tensors in world RAS and 1e-3 mm2/s, as MRtrix stores them: last, in its order, and in mm2/s."""
    order = [LAYOUTS["fsl"][0].split().index(part) for part in LAYOUTS["mrtrix"][0].split()]
    return np.moveaxis(water[order], 0, -1) * np.float32(1e-3)
