"""Register real heads from random poses, find their anatomy, and measure the atlas's affine into BraTS's space.

--real names a folder with remind/, ucsf/ and sri24/. Without it the atlas's own T1 stands for the patient.
"""

import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
import scipy.ndimage
from scipy.spatial.transform import Rotation

import targets
from feglio.arrays import Array
from feglio.cases.case.reading import read_case
from feglio.cases.preparation.conversion import Conversion
from feglio.cohorts.workers import Task, run_with_workers
from feglio.images.anatomy.head import Head, atlas_head, merge_voxels
from feglio.images.anatomy.registration import place_atlas, register_heads
from feglio.images.anatomy.segmentation import segment_brain
from feglio.images.imaging.log import Log
from feglio.images.imaging.resample import resample
from feglio.images.imaging.tissue import atlas_file
from feglio.images.imaging.volume import Grid, Source, Volume, read
from feglio.pde.model.measures import dice

AROUND_THE_VENTRICLES = ((0, -14, 14), (34, 48, 17))  # mm in the atlas: the centre and radii of an ellipsoid


@dataclass(frozen=True)
class Patient:
    """`images` agree as they lie, and the first is a T1. Fluid is brightest in the last."""

    name: str
    images: dict[str, Volume]
    tumour: Volume | None


def volume(path: Path) -> Volume:
    return read(Source(path.name, path), Log())


def from_dicom(folder: Path, **more: object) -> dict[str, Volume]:
    scan = {"day": 0, "image": folder, "concentration": atlas_file("wm").image} | more
    scan = {key: value for key, value in scan.items() if key != "concentration" or not more}
    converted = Conversion(read_case({"anatomy": {"atlas": "icbm152"}, "scan": [scan]}), Log()).case.scan[0]
    return {key: read(Source(key, image), Log()) for key, image in converted.given_images.items()}


def patients(real: Path | None) -> list[Patient]:
    if real is None:
        t1 = merge_voxels(read(atlas_file("t1"), Log()), 2)
        other = with_skull(Volume((300 - t1.values) * (t1.values > 0), t1.grid))
        return [Patient("the atlas", {"T1": t1, "inverted, with a made-up skull": other}, None)]
    first = from_dicom(real / "remind" / "t1c", segmentation=real / "remind" / "seg.dcm", threshold=0.16)
    images = {"T1c": first["image"], "T2": from_dicom(real / "remind" / "t2")["image"]}
    names = {"T1c": "t1c", "FLAIR": "flair", "mean diffusivity": "mean_diffusivity"}
    bare = {title: volume(real / "ucsf" / f"{name}.nii.gz") for title, name in names.items()}
    return [
        Patient("whole head", images, first["segmentation"]),
        Patient("bare brain", bare, volume(real / "ucsf" / "tumour.nii.gz")),
    ]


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


def trial(image: Volume, tumour: Volume | None, first: Head, placement: Array, seed: int) -> list[float]:
    """The mean errors over the brain in mm of the scan and of the atlas, their agreements, and the longer time.

    The head is turned by up to 25 degrees. Every second one has thick slices and a bias field, and every fourth has
    also lost its top and bottom.
    """
    random, atlas = np.random.default_rng(seed), atlas_head()
    points = nib.affines.apply_affine(placement, atlas.points(atlas.inside)[::200])
    moved = pose(seed, points.mean(axis=0), random.uniform(5, 25))
    image = rescanned(image, moved, (1.5, 1.5, 5 if seed % 2 else 1.5))
    if seed % 2:
        slope = np.tensordot(random.uniform(-0.4, 0.4, 3) / image.grid.shape, np.indices(image.grid.shape), 1)
        image = Volume((image.values * np.exp(slope)).astype(np.float32), image.grid)
    if seed % 4 == 3:
        middle = int(np.linalg.solve(image.grid.affine, moved @ [*points.mean(axis=0), 1])[2])
        image = image.part((*(slice(0, n) for n in image.grid.shape[:2]), slice(max(middle - 11, 0), middle + 10)))
    started = time.perf_counter()
    head = Head.of(image, tumour and tumour.moved(moved))
    prepared, back = time.perf_counter() - started, register_heads(head, first)
    halfway, placed = time.perf_counter(), place_atlas(head)
    wholes = (back.transform @ moved, np.linalg.inv(moved) @ placed.transform @ np.linalg.inv(placement))
    errors = [np.linalg.norm(nib.affines.apply_affine(whole, points) - points, axis=1).mean() for whole in wholes]
    return [*errors, back.agreement, placed.agreement, max(halfway - started, prepared + time.perf_counter() - halfway)]


def anatomy(patient: Patient, title: str, placement: Array) -> list[str]:
    """Against thresholds of the T1 and of the image in which fluid is brightest, away from the tumour."""
    started = time.perf_counter()
    brain = segment_brain(patient.images[title], patient.tumour, placement)
    seconds, grid = time.perf_counter() - started, brain.tissue.white.grid
    white, grey = brain.tissue.white.values, brain.tissue.grey.values
    t1, *_, bright = (scipy.ndimage.gaussian_filter(resample(image, grid), 0.7) for image in patient.images.values())
    healthy = np.ones(grid.shape, bool)
    if patient.tumour:
        healthy = scipy.ndimage.distance_transform_edt(resample(patient.tumour, grid) < 0.5) > 10
    atlas = {kind: resample(read(atlas_file(kind), Log()).moved(placement), grid) for kind in ("wm", "gm")}
    atlas = {kind: share / share.max() for kind, share in atlas.items()}
    deep = scipy.ndimage.binary_erosion(scipy.ndimage.binary_fill_holes(atlas["wm"] + atlas["gm"] > 0.3), iterations=4)
    deep = scipy.ndimage.binary_fill_holes(deep) & healthy

    points = nib.affines.apply_affine(
        np.linalg.inv(placement) @ grid.affine, np.moveaxis(np.indices(grid.shape), 0, -1)
    )
    central = np.linalg.norm((points - AROUND_THE_VENTRICLES[0]) / AROUND_THE_VENTRICLES[1], axis=-1) < 1
    tissue, fluid = np.median(bright[atlas["wm"] > 0.9]), np.percentile(bright[central], 98)
    ventricles = scipy.ndimage.binary_opening(central & healthy & (bright > tissue + 0.7 * (fluid - tissue)))

    def locally(sure: Array) -> Array:
        """The T1's mean within about 25 mm, which follows its bias field."""
        sure = sure & deep & (t1 < np.percentile(t1[deep], 97)) & (t1 > 0.5 * np.median(t1[deep]))
        total, weight = (scipy.ndimage.gaussian_filter(part[::4, ::4, ::4], 6.0) for part in (t1 * sure, 1.0 * sure))
        return np.kron(total / (weight + 1e-9), np.ones((4, 4, 4)))[tuple(map(slice, grid.shape))]

    in_white, in_grey = locally(atlas["wm"] > 0.9), locally(atlas["gm"] > 0.75)
    by_threshold = deep & (t1 > (2 * in_white + in_grey) / 3) & (t1 < 1.25 * in_white)
    figures = [f"{np.mean((white + grey)[ventricles] >= 0.5):.1%}", f"{dice(deep & (white >= 0.5), by_threshold):.2f}"]
    return [*figures, "yes" if brain.tells_white_from_grey else "no", f"{seconds:.0f}"]


def main() -> None:
    parser = targets.parser(__doc__, "heads", targets=False)
    parser.add_argument("--real", type=Path)
    parser.add_argument("--poses", type=int, default=20)
    options = parser.parse_args()
    if options.real:  # its voxels lie where BraTS's do, in the same world
        print(
            "ICBM152 to SRI24:", place_atlas(Head.of(volume(options.real / "sri24" / "t1.nii.gz"))).transform, sep="\n"
        )
    poses, tissues = [], []
    for patient in patients(options.real):
        first = Head.of(next(iter(patient.images.values())), patient.tumour)
        for title, image in list(patient.images.items())[options.small :]:
            placement = place_atlas(Head.of(image, patient.tumour)).transform
            tasks = [Task(title, partial(anatomy, patient, title, placement), True)]
            for seed in range(1 if options.small else options.poses):
                tasks.append(Task(title, partial(trial, image, patient.tumour, first, placement, seed), True))
            outcomes = run_with_workers(lambda workers, tasks=tasks: workers.outcomes(tasks), None, None)
            own, *trials = (outcome.required() for outcome in outcomes)
            mean, least, most = (measure(trials, axis=0) for measure in (np.mean, np.min, np.max))
            errors = [f"{mean[n]:.2f}, {most[n]:.2f}" for n in (0, 1)]
            poses.append([f"{patient.name}, {title}", *errors, f"{least[2]:.2f}, {least[3]:.2f}", f"{most[4]:.0f}"])
            tissues.append([poses[-1][0], *own])
            print(poses[-1], tissues[-1], flush=True)
    titles = ["image", "scan's error, mm", "atlas's error, mm", "least agreements", "most seconds"]
    more = ["image", "ventricles counted as brain", "Dice of white matter", "tells white from grey", "seconds"]
    targets.report(options.out / "heads.md", f"{targets.table(titles, poses)}\n{targets.table(more, tissues)}")


if __name__ == "__main__":
    main()
