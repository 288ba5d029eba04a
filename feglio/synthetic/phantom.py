"""Tumours with a known truth, grown in the built-in anatomy on a finer grid than the one that will fit them."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.ndimage

from feglio.arrays import Array, block_mean, random_field, within
from feglio.images.imaging.conventions import mrtrix_components
from feglio.images.imaging.dti import build_fibre_tensors
from feglio.images.imaging.frame import Frame
from feglio.images.imaging.log import Log
from feglio.images.imaging.resample import resample
from feglio.images.imaging.tissue import Tissue, read_atlas
from feglio.images.imaging.volume import Grid, Volume
from feglio.inverse.unknowns.seeds import Seeds
from feglio.pde.discretisation.fem.diffusion import FiniteElements
from feglio.pde.growth.controls import Controls, integrals, step_counts
from feglio.pde.growth.spaces import Mesh
from feglio.pde.growth.trajectory import Trajectory
from feglio.pde.model import tensors
from feglio.pde.model.box import Box
from feglio.pde.model.medium import Medium, is_brain
from feglio.pde.model.rates import FIBRE, PROLIFERATION, WHITE, Rates
from feglio.pde.model.treatment import Treatment, kinetics
from feglio.runtime.petsc import MPI

REFINEMENT = 2  # so that no fit shares its discretisation with the truth
LUMP_SIZE = 3.0  # mm: the width of the blur that makes the lumps
LOBE_SIZES = (6.0, 2.0)  # mm: the widths of the lobes and of the fingers


@dataclass(frozen=True)
class Tumour:
    """How a synthetic tumour starts and grows, and how far it departs from the model."""

    foci: Sequence[Sequence[float]]
    """World points in mm, each of which starts as a Gaussian seed."""
    rates: Rates = field(default_factory=lambda: {PROLIFERATION: 2 / 420, WHITE: 0.015, FIBRE: 0.05})
    weighting: tensors.Weighting = "fa"
    age: float = 700.0
    """The number of days from the seeds to day 0."""
    width: float = 2.0
    """The width of each seed, in mm."""
    lumps: float = 0.0
    """The deviation of a random field that is added to the logit on day 0."""
    patchiness: float = 0.0
    """The relative deviation of the proliferation from place to place."""
    unevenness: float = 0.0
    """The deviation of the logarithm of the diffusivity from place to place."""
    radius: float = 0.0
    """If given, the tumour starts as an irregular filled outline of about this many mm, in place of seeds."""
    seed: int = 0
    patch_size: float = 6.0
    """The width in mm of the blur that makes the patchiness and the unevenness."""


@dataclass(frozen=True)
class Phantom:
    """A phantom is a piece of the ICBM152 tissue, with synthetic water tensors."""

    tissue: Tissue
    water: Volume

    @classmethod
    def around(cls, centre: Sequence[float], shape: Sequence[int], voxel: float = 1.0) -> "Phantom":
        """Cut a phantom from the atlas.

        Fibres run where the white matter changes least, and are the more anisotropic the purer it is.
        """
        atlas, rim = read_atlas(Log()), 8
        affine = np.diag([voxel, voxel, voxel, 1.0])
        affine[:3, 3] = np.rint(centre) - voxel * (np.array(shape) // 2 + rim)
        wide = Grid(affine, tuple(n + 2 * rim for n in shape))
        white = resample(atlas.white, wide)
        grey = resample(atlas.grey, wide)
        slope = np.gradient(scipy.ndimage.gaussian_filter(white, 1.5 / voxel))
        products = [scipy.ndimage.gaussian_filter(slope[i] * slope[j], 4 / voxel) for i, j in zip(*np.triu_indices(3))]
        inner = tuple(slice(rim, rim + n) for n in shape)
        along = np.linalg.eigh(tensors.unpack(within(np.array(products), inner)))[1][..., :1]
        purity = white[inner][..., None]
        water = tensors.from_eigen(0.2 + 0.9 * purity, along) + np.multiply.outer(
            tensors.identity(3), 0.7 - 0.3 * white[inner]
        )
        grid = wide.part(inner)
        return cls(
            Tissue(Volume(white[inner], grid), Volume(grey[inner], grid)), Volume(water.astype(np.float32), grid)
        )

    @property
    def grid(self) -> Grid:
        return self.water.grid

    def images(self) -> dict[str, Any]:
        """Return white and grey matter, and the tensors in MRtrix's convention."""
        tensor = mrtrix_components(self.water.values)
        fields = {"wm": self.tissue.white.values, "gm": self.tissue.grey.values, "tensor": tensor}
        return {name: self.grid.image(values) for name, values in fields.items()}

    def grow(
        self, tumour: Tumour, days: Sequence[float], grid: Grid | None = None, treatment: Treatment | None = None
    ) -> dict[float, Any]:
        """Return the true voxel means on each of `days`, the first of which is day 0, on all or a part of the grid.

        The treatment's doses must be uniform, and it has no surgery.
        """
        grid = grid or self.grid
        frame = Frame.of(grid)
        box = Box((0.0,) * frame.dimension, tuple(frame.voxel_size[: frame.dimension]), grid.shape[: frame.dimension])
        medium = self._medium(frame, box, tumour)
        fine = replace(
            medium,
            box=box.refined(REFINEMENT),
            brain=_split(medium.brain, box),
            terms={name: _split(term, box) for name, term in medium.terms.items()},
        )
        timeline = [days[0] - tumour.age, *days]
        steps = [round(1.5 * count) for count in step_counts(medium, tumour.rates, timeline)[1:]]
        random = np.random.default_rng(tumour.seed)
        if tumour.unevenness:
            uneven = np.exp(
                tumour.unevenness * random_field(random, fine.box.shape, tumour.patch_size / fine.box.spacing[0])
            )
            fine = replace(fine, terms={name: term * uneven.astype(np.float32) for name, term in fine.terms.items()})
        with contextlib.closing(FiniteElements(fine, MPI.COMM_SELF)) as space:
            shape = [len(axis) for axis in space.axes]
            lumps, patches = (
                random_field(random, shape, size / fine.box.spacing[0]) for size in (LUMP_SIZE, tumour.patch_size)
            )
            initial = _start(tumour, (np.array(tumour.foci) - frame.origin) @ frame.directions.T, space, random)
            space.living = space.living * np.maximum(1 + tumour.patchiness * patches.ravel(), 0)
            controls = Controls(initial, integrals(fine, tumour.rates, timeline)[1:], tumour.lumps * lumps.ravel())
            controls.kinetics = kinetics(tumour.rates)
            states = Trajectory(
                Mesh([space], fine, treatment or Treatment(), True).timeline(steps, days), controls
            ).states
            means = [space.means(state).reshape(fine.box.shape) for state in states]
        voxels = (block_mean(cells, (REFINEMENT,) * box.dimension).clip(0, 1) * medium.brain for cells in means)
        return {day: grid.image(values.reshape(grid.shape).astype(np.float32)) for day, values in zip(days, voxels)}

    def _medium(self, frame: Frame, box: Box, tumour: Tumour) -> Medium:
        white = frame.onto(box, self.tissue.white)
        grey = frame.onto(box, self.tissue.grey)
        fibres = None
        if FIBRE in tumour.rates:
            brain = frame.volume(box, is_brain(white, grey))
            fibres = build_fibre_tensors(brain, self.water, frame.directions, tumour.weighting).reshape(-1, *box.shape)
        return Medium.of_tissue(box, white, grey, 5.0, fibres)


def _start(tumour: Tumour, centres: Array, space: FiniteElements, random: np.random.Generator) -> Array:
    """Return Gaussian seeds, or else a filled outline: balls around the foci, bent at random into lobes and fingers."""
    if not tumour.radius:
        table = np.column_stack([np.zeros(len(centres)), np.full(len(centres), np.log(tumour.width)), centres])
        return Seeds(table, space).concentration
    points = np.stack(np.meshgrid(*space.axes, indexing="ij"), axis=-1)
    nearest = np.min([np.linalg.norm(points - centre, axis=-1) for centre in centres], axis=0)
    coarse, fine = (random_field(random, nearest.shape, size / space.medium.box.spacing[0]) for size in LOBE_SIZES)
    bend = np.tanh(0.35 * coarse + 0.2 * fine)
    return 0.9 * (nearest < tumour.radius * (1 + bend)).ravel() * space.living


def _split(values: Array, box: Box) -> Array:
    for axis in range(-box.dimension, 0):
        values = values.repeat(REFINEMENT, axis)
    return values
