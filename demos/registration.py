"""Register heads in known poses, and measure the affine that carries the built-in atlas into BraTS's space.

--real names a folder with ucsf/ and sri24/. Without it the atlas's own T1 stands for the patient.
"""

from pathlib import Path

import nibabel as nib
import numpy as np
import scipy.ndimage
from scipy.spatial.transform import Rotation

import targets
from feglio.arrays import Array
from feglio.imaging.log import Log
from feglio.imaging.registration import Head, agreement, registered
from feglio.imaging.resample import resample
from feglio.imaging.tissue import atlas_file
from feglio.imaging.volume import Grid, Source, Volume, read
from feglio.results.measures import dice


def volume(path: Path) -> Volume:
    return read(Source(path.name, path), Log())


def pose(seed: int, centre: Array, degrees: float = 15, shift: float = 40) -> Array:
    """A turn about a random axis through the centre, and a shift in a random direction."""
    axis, direction = (each / np.linalg.norm(each) for each in np.random.default_rng(seed).normal(size=(2, 3)))
    turn = Rotation.from_rotvec(np.radians(degrees) * axis).as_matrix()
    return nib.affines.from_matvec(turn, centre - turn @ centre + shift * direction)


def rescanned(image: Volume, transform: Array, voxel: tuple[float, float, float] = (1, 1, 4)) -> Volume:
    """The moved head on upright, thick slices."""
    moved = image.moved(transform)
    shape = np.ceil(np.array([230, 260, 210]) / voxel).astype(int)
    corner = moved.grid.corners().mean(axis=0) - shape * np.array(voxel) / 2
    grid = Grid(nib.affines.from_matvec(np.diag(np.array(voxel, float)), corner), tuple(shape.tolist()))
    return Volume(resample(moved, grid), grid)


def with_skull(image: Volume) -> Volume:
    """Crude shells of fluid, bone and bright scalp around a bare brain."""
    room = np.ceil(20 / image.grid.voxel_size).astype(int)
    values = np.pad(image.values, np.column_stack([room, room]))
    away = scipy.ndimage.distance_transform_edt(~scipy.ndimage.binary_fill_holes(values > 0), image.grid.voxel_size)
    shells = np.select([away == 0, away <= 3, away <= 9, away <= 15], [0, 0.15, 0.05, 1.5])
    grid = image.grid.part(tuple(slice(-more, n + more) for more, n in zip(room, image.grid.shape)))
    return Volume((values + shells * np.percentile(values[values > 0], 90)).astype(np.float32), grid)


def main() -> None:
    parser = targets.parser(__doc__, "registration", targets=False)
    parser.add_argument("--real", type=Path)
    options = parser.parse_args()
    template = read(atlas_file("t1"), Log())
    first = template
    later = Volume((300 - template.values) * (template.values > 0), template.grid)
    tumour = None
    if options.real:
        first, later, tumour = (volume(options.real / "ucsf" / f"{name}.nii.gz") for name in ("t1c", "flair", "tumour"))
        t1 = volume(options.real / "sri24" / "t1.nii.gz")  # its voxels lie where BraTS's do, in the same world
        print("ICBM152 to SRI24:", registered(Head.of(template), Head.of(t1), affine=True).round(4), sep="\n")
    brain = scipy.ndimage.binary_fill_holes(first.values > 0)
    points = nib.affines.apply_affine(first.grid.affine, np.argwhere(brain)[::200])
    fixed = Head.of(first, tumour)
    atlas = Head.of(template)
    rows = []
    for name, image in (("bare brain", later), ("with a made-up skull", with_skull(later))):
        errors, overlaps, agreements = [], [], []
        for seed in range(1 if options.small else 5):
            moved = pose(seed, points.mean(axis=0))
            head = Head.of(rescanned(image, moved), tumour and tumour.moved(moved))
            back = registered(head, fixed)
            errors.append(np.linalg.norm(nib.affines.apply_affine(back @ moved, points) - points, axis=1))
            agreements.append(agreement(head, fixed, back))
            placed = np.linalg.inv(moved) @ registered(atlas, head, affine=True)
            overlaps.append(
                dice(resample(Volume(template.values > 0, template.grid).moved(placed), first.grid) >= 0.5, brain)
            )
        figures = (np.mean(errors), np.max(errors), min(agreements), min(overlaps))
        rows.append([name, *(f"{figure:.2f}" for figure in figures)])
    titles = ["later scan", "mean error, mm", "largest error, mm", "least agreement", "least Dice of the atlas's brain"]
    targets.report(options.out / "registration.md", targets.table(titles, rows))


if __name__ == "__main__":
    main()
