"""Water tensors in any tool's convention, read into world RAS, in units of 1e-3 mm2/s, and repaired."""

import math
from pathlib import Path

import numpy as np

from feglio.arrays import Array, bounding_window, ratio
from feglio.errors import InputError
from feglio.images.imaging.conventions import Convention, likelier_convention
from feglio.images.imaging.log import Log
from feglio.images.imaging.resample import resample
from feglio.images.imaging.volume import Source, Volume, open_image, read
from feglio.pde.model import tensors
from feglio.runtime.ranks import ALONE
from feglio.runtime.slabs import Sharing, fill_by_slabs

UNITS = {-3: "m2/s", -1: "mm2/s", 0: "1e-3 mm2/s", 1: "1e-6 mm2/s"}  # by the power of 1000 in a typical value
ABSURD = 10.0  # over three times the diffusivity of free water at body temperature
EIGEN_PARTS = ("L1", "L2", "L3", "V1", "V2", "V3")


def read_tensor_file(source: Source, name: str, frame: str | None, log: Log, flip: str | None = None) -> Volume:
    """Read packed tensors of shape (6, x, y, z), cropped to where there are any. `name` is the convention's."""
    stored = read(source, log, 6, keep_non_finite=True)
    is_5d = open_image(source).shape[3] == 1
    convention = Convention.named(name, is_5d, frame, flip)
    if is_5d and name in ("fsl", "mrtrix"):
        log.warn(f'{source}: dti.convention = "{name}" looks wrong, as only ANTs and DIPY write five axes')
    return _in_world(stored, convention, source, log)


def read_eigen_files(prefix: Source, frame: str | None, log: Log, flip: str | None = None) -> Volume:
    """Read FSL's PREFIX_L1 to PREFIX_V3."""
    parts = [read(part, log, 3 if "V" in part.key[-2:] else 1, keep_non_finite=True) for part in eigen_files(prefix)]
    grid = parts[0].grid
    if any(
        part.grid.shape != grid.shape or not np.allclose(part.grid.affine, grid.affine, atol=1e-2) for part in parts
    ):
        raise InputError(f"{prefix}: the six files are not on one grid; give the outputs of one dtifit run")
    values = np.stack([part.values for part in parts[:3]], axis=-1)
    vectors = np.stack([np.moveaxis(part.values, 0, -1) for part in parts[3:]], axis=-1)
    stored = Volume(tensors.from_eigen(values, vectors), grid)
    return _in_world(stored, Convention.named("fsl", False, frame, flip), prefix, log)


def eigen_files(prefix: Source) -> list[Source]:
    """Return the six files that a prefix stands for."""
    files = []
    for part in EIGEN_PARTS:
        choices = [Path(f"{prefix.image}_{part}{ending}") for ending in (".nii.gz", ".nii", ".hdr")]
        files.append(Source(f"{prefix.key} {part}", next((file for file in choices if file.exists()), choices[0])))
    return files


def _in_world(stored: Volume, convention: Convention, source: Source, log: Log) -> Volume:
    measured = (np.nan_to_num(stored.values, nan=0, posinf=1, neginf=1) != 0).any(axis=0)  # all NaN is background
    if not measured.any():
        raise InputError(f"{source}: every tensor is zero; give the fitted tensors, or drop the [dti] table")
    window = bounding_window(measured, 1)
    stored, measured = stored.part(window), measured[window]
    values = stored.values
    finite = np.isfinite(values).all(axis=0)
    values[:, ~finite] = 0
    size = np.abs(values).max(axis=0)
    unit = _unit(size[size > 0], source)
    values /= np.float32(1000.0**unit)
    absurd = size > ABSURD * 1000.0**unit
    values[:, absurd] = 0
    if likelier := likelier_convention(stored, convention):
        log.warn(
            f'{source}: dti.convention = "{convention.name}" looks wrong: {likelier}; check which tool wrote the file'
        )
    water = convention.to_world(values, stored.grid)
    sound = measured & finite & ~absurd
    indefinite = sound & ~tensors.is_positive(water)
    eigenvalues, vectors = np.linalg.eigh(tensors.unpack(water[:, indefinite]))
    water[:, indefinite] = tensors.from_eigen(np.maximum(eigenvalues, 0), vectors)
    _fill_from_neighbours(water, measured & ~sound, sound)
    log.note(
        f"{source.key}: {convention.name} convention, in {UNITS[unit]}; of {measured.sum()} tensors, repaired "
        f"{(~finite).sum()} non-finite, {(eigenvalues[:, 0] < -1e-5).sum()} non-positive and {absurd.sum()} absurd"
    )
    return Volume(water, stored.grid)


def _unit(sizes: Array, source: Source) -> int:
    typical = float(np.median(sizes[:: sizes.size // 100_000 + 1])) if sizes.size else np.inf
    for unit in UNITS:
        if 0.05 < typical / 1000.0**unit < 8:
            return unit
    raise InputError(
        f"{source}: a typical diffusivity of {typical:.3g} is not that of brain in {', '.join(UNITS.values())}; "
        "check that this is a tensor image, and rescale it"
    )


def _fill_from_neighbours(water: Array, broken: Array, sound: Array) -> None:
    """A broken tensor becomes the mean of its sound neighbours, or 0 when it has none."""
    places = np.argwhere(broken)
    total = np.zeros((6, len(places)), water.dtype)
    count = np.zeros(len(places), water.dtype)
    for step in np.ndindex(3, 3, 3):
        near = tuple(np.clip(places + step - 1, 0, np.array(broken.shape) - 1).T)
        total += water[(slice(None), *near)] * sound[near]
        count += sound[near]
    water[:, broken] = ratio(total, count)


def build_fibre_tensors(
    brain: Volume, water: Volume, directions: Array, weighting: tensors.Weighting, comm: Sharing = ALONE
) -> Array:
    """Return T on the grid of a `brain` mask, with its components along the mesh's `directions`."""
    fibres = np.zeros((math.comb(len(directions) + 1, 2), *brain.grid.shape), np.float32)

    def fill(planes: slice) -> None:
        slab = brain.part((planes, *(slice(0, n) for n in brain.grid.shape[1:])))
        inside = tensors.fibre_tensor(resample(water, slab.grid)[:, slab.values], weighting)
        fibres[:, planes][:, slab.values] = tensors.transformed(inside, directions)

    fill_by_slabs(list(fibres), fill, brain.values.size, comm)
    return fibres
