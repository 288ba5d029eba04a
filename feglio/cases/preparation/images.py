"""Read the images that a case names."""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from feglio.arrays import Array, bounding_window, dilate
from feglio.cases.case.base import Table
from feglio.cases.case.schema import Case
from feglio.cases.case.tables import Anatomy, Organ, ScanEntry
from feglio.errors import InputError
from feglio.images.anatomy import parts as brain_parts
from feglio.images.imaging import dti
from feglio.images.imaging import scans as scan_files
from feglio.images.imaging import tissue as tissue_files
from feglio.images.imaging.adc import FREE_WATER, Adc
from feglio.images.imaging.log import Log
from feglio.images.imaging.masks import find_specks, judge_inversion, read_mask_on, unblur_mask, widen_mask
from feglio.images.imaging.mri import read_mri
from feglio.images.imaging.pet import add_uptake
from feglio.images.imaging.resample import resample, share_within
from feglio.images.imaging.scans import Scan
from feglio.images.imaging.segmentation import Segmentation
from feglio.images.imaging.tissue import Tissue
from feglio.images.imaging.volume import Source, Volume, read, whole_labels
from feglio.pde.model import tensors
from feglio.pde.model.medium import is_brain
from feglio.pde.model.rates import FLAIR_LEVEL

IN_THE_HEAD = 40.0  # mm from the brain: a lens lies behind the eyelid, and a parotid gland below the ear
MOST_OF_THE_BRAIN = 0.7  # the largest gliomas fill a third of it
ATLAS_HINTS = {
    "sri24": ". BraTS's gliomas lie in MNI's space since 2024: for those give anatomy.space = \"icbm152\"",
    "icbm152": '. BraTS\'s files up to 2023 need anatomy.space = "sri24"',
}


def read_tissue(case: Case, log: Log) -> Tissue:
    """Return the shares of white and grey matter in each voxel, in the first scan's world."""
    anatomy = case.anatomy
    assert anatomy is not None
    if anatomy.atlas:
        return tissue_files.read_atlas(log, atlas_placement(anatomy))
    if anatomy.labels is not None:
        labels = anatomy.labels if isinstance(anatomy.labels, str) else anatomy.labels.model_dump()
        found = tissue_files.read_label_map(_source("anatomy", anatomy, "label_map"), labels, log)
    else:
        white, grey = (_source("anatomy", anatomy, key) for key in ("white_matter", "grey_matter"))
        found = tissue_files.read_probability_maps(white, grey, log)
    log.note(f"anatomy: {found.describe()}")
    tissue_files.judge_grey_matter(found, "anatomy.grey_matter" if anatomy.labels is None else "anatomy.labels", log)
    return found.moved(case.transform_of(anatomy))


def read_parts(case: Case, log: Log) -> Volume | None:
    """Return the map of the brain's parts in the first scan's world, if walls stand between them."""
    anatomy = case.anatomy
    if anatomy is None or not anatomy.has_walls:
        return None
    log.note("anatomy.walls: the falx and the tentorium stop the tumour")
    if anatomy.atlas:
        return brain_parts.read_atlas_parts().moved(atlas_placement(anatomy))
    if "walls" in anatomy.given_images:
        return brain_parts.read_parts(_source("anatomy", anatomy, "walls"), log).moved(case.transform_of(anatomy))
    return brain_parts.read_freesurfer_parts(_source("anatomy", anatomy, "label_map")).moved(case.transform_of(anatomy))


def atlas_placement(anatomy: Anatomy) -> Array | None:
    """Return the transform of the built-in atlas."""
    if anatomy.space == "sri24":
        return tissue_files.ICBM152_TO_SRI24
    return np.array(anatomy.transform) if anatomy.transform else None


def read_water_tensors(case: Case, log: Log) -> Volume | None:
    """Return six packed components a voxel in 1e-3 mm2/s, along the first scan's world axes; None without [dti]."""
    if case.dti is None:
        log.note("dti: none, so the model is isotropic")
        return None
    if case.dti.eigen is not None:
        water = dti.read_eigen_files(_source("dti", case.dti, "eigen"), case.dti.frame, log, case.dti.flip)
    else:
        source = _source("dti", case.dti, "tensor")
        water = dti.read_tensor_file(source, str(case.dti.convention), case.dti.frame, log, case.dti.flip)
    if (transform := case.transform_of(case.dti)) is None:
        return water
    return Volume(
        tensors.transformed(water.values, scipy.linalg.polar(transform[:3, :3])[0]), water.grid.moved(transform)
    )


@dataclass(frozen=True)
class Readings:
    """A case's images by their scans' numbers, each in its own world, and what was
    said while they were read.
    """

    fitted: dict[int, Scan]
    held_out: dict[int, Scan]
    log: Log

    @classmethod
    def of(cls, case: Case) -> "Readings":
        log = Log()
        return cls(_read_scans(case, log, held_out=False), _read_scans(case, log, held_out=True), log)

    def placed(self, case: Case) -> tuple[list[Scan], list[Scan]]:
        """Return the fitted scans and the held-out ones, moved as the case says, in the order of their days."""

        def moved(scans: dict[int, Scan]) -> list[Scan]:
            found = (scan.moved(case.transform_of(case.scan[number - 1])) for number, scan in scans.items())
            return sorted(found, key=lambda scan: scan.day)

        return moved(self.fitted), moved(self.held_out)


def _read_scans(case: Case, log: Log, *, held_out: bool) -> dict[int, Scan]:
    entries = {number: entry for number, entry in case.outlines.items() if bool(entry.held_out) == held_out}

    def read_numbered(number: int, log: Log) -> Scan | Adc:
        return _read_scan(f"scan[{number}]", entries[number], case.day_of_entry(entries[number]), log)

    readings = dict(zip(entries, log.side_by_side(read_numbered, list(entries))))
    lowest_adc = min((reading.lowest() for reading in readings.values() if isinstance(reading, Adc)), default=0)
    found = {}
    for number, entry in entries.items():
        name = f"scan[{number}]"
        if isinstance(scan := readings[number], Adc):
            packed = 1e3 * entry.adc_min if entry.adc_min else lowest_adc
            scan = scan.scan(1e3 * entry.adc_water if entry.adc_water else FREE_WATER, packed, log)
        _require_visible(scan, case, log)
        scan = scan.without(find_specks(scan.visible, scan.grid, scan.source, log, keep=bool(entry.keep_specks)))
        scan_files.judge_values(scan, log)
        if entry.pet is not None:
            scan = add_uptake(scan, _source(name, entry, "pet"), log)
        size = scan.grid.describe_size(np.count_nonzero(scan.visible))
        log.note(f"{name}: {case.when(entry)}, {size} visible from {min(scan.levels):g}")
        if entry.image is not None:
            scan = replace(scan, image=read_mri(_source(name, entry, "image"), log))
        found[number] = scan
    return found


def _require_visible(scan: Scan, case: Case, log: Log) -> None:
    """Refuse a first scan that shows neither tumour nor a cavity.

    A later one need not, after a treatment or where a population allows for errors.
    """
    is_first = scan.day == min(case.outline_days, default=None)
    treated = any(item.days[0] < scan.day for item in case.treatments)
    if (
        is_first
        and not scan.visible.any()
        and len(case.outline_days) > 1
        and not case.has_population
        and scan.lesion.any()
    ):
        raise InputError(
            f"{scan.source}: shows a cavity alone, from which constant rates cannot be fitted to later scans; "
            'remove model.population = "none" or a given rate, or begin with a scan that shows tumour'
        )
    if not scan.lesion.any() and (is_first or not (treated or case.has_population)):
        mend = (
            "a fit starts from a visible tumour, so begin with a scan that shows one"
            if treated
            else "check the file and the threshold"
        )
        for faint in (line for line in log.warnings if line.startswith(f"{scan.source}: its probabilities")):
            raise InputError(faint)
        raise InputError(
            f"{scan.source}: nothing is visible, as no voxel is marked or reaches {min(scan.levels):g}; {mend}"
        )


def _read_scan(name: str, entry: ScanEntry, day: float, log: Log) -> Scan | Adc:
    """Read one scan. An ADC map becomes a scan only once all are read, since they share a scale."""
    if entry.concentration is not None:
        mask = None if entry.visible is None else _source(name, entry, "visible")
        return scan_files.read_concentration(_source(name, entry, "concentration"), day, entry.threshold, mask, log)
    adc = _source(name, entry, "adc")
    if entry.segmentation is None:
        volume = read(adc, log)
        inside = read_mask_on(volume.grid, _source(name, entry, "mask"), log)
        levels = {entry.threshold or FLAIR_LEVEL: inside}
        outline = Scan(adc, day, volume.grid, volume.grid, levels, np.ones(inside.shape, bool))
        return Adc.within(inside, outline, volume, adc, log)
    meaning = entry.levels or entry.labels or float(entry.threshold or 0)
    segmentation = Segmentation.read(_source(name, entry, "segmentation"), meaning, log)
    scan = segmentation.scan(day, log)
    return scan if entry.adc is None else Adc.within(scan.cellular_core(), scan, read(adc, log), adc, log)


def require_in_brain(scan: Scan, anatomy: Tissue, hole: Volume | None, case: Case, log: Log) -> None:
    """Judge a scan by the tumour's rim as well as its inside, since a patient's maps may have a hole there."""
    if not scan.visible.any():
        return
    part = Volume(scan.visible, scan.grid).part(bounding_window(scan.visible, 3))
    brain = is_brain(resample(anatomy.white, part.grid), resample(anatomy.grey, part.grid))
    if hole:
        brain |= resample(hole, part.grid) >= 0.5
    rim = dilate(part.values, 3) & ~part.values
    in_brain = max(brain[part.values].mean(), brain[rim].mean() if rim.any() else 0)
    in_view = share_within(anatomy.white.grid, part.grid)[part.values].mean()
    if in_brain < 0.2 or in_view < 0.5:
        hint = ""
        if case.anatomy and case.anatomy.atlas:
            hint = (
                f"{ATLAS_HINTS[case.anatomy.space or 'icbm152']}, and a head in its own space needs registration.atlas"
            )
        raise InputError(
            f"{scan.source}: the tumour misses the anatomy ({in_brain:.0%} of it lies in or against the brain); "
            f"register the scan to the tissue maps, and check the affines of both{hint}"
        )
    covered = np.count_nonzero(brain & part.values) * part.grid.voxel_volume
    is_alike = scan.drawn and part.grid.dimension == anatomy.white.grid.dimension
    if is_alike and covered > MOST_OF_THE_BRAIN * anatomy.size and anatomy.is_whole:
        log.object(
            f"{scan.source}: marks most of the brain, as a brain mask or an inverted outline does; give the tumour's"
        )
    if in_brain < 0.5 or in_view < 0.98:
        log.warn(
            f"{scan.source}: only {min(in_brain, in_view):.0%} of the tumour lies in the anatomy; "
            "check the registration"
        )


def read_organs(case: Case, anatomy: Tissue, log: Log) -> dict[str, Volume]:
    """Return each organ's mask in the first scan's world, by its name."""
    found = {}
    for key, organ in case.organs.items():
        source = _source(key, organ, "mask")
        mask = _read_organ(source, organ, log).moved(case.transform_of(organ))
        judge_inversion(mask.values, source, log)
        if not mask.values.any():
            raise InputError(f'{source}: the organ "{organ.name}" is empty; give a mask of it, or remove its table')
        found[organ.name] = mask = mask.part(bounding_window(mask.values, 1))

        def has_brain_within(distance: float, mask: Volume = mask) -> bool:
            near = widen_mask(mask, distance)
            return bool(
                is_brain(resample(anatomy.white, near.grid), resample(anatomy.grey, near.grid))[near.values].any()
            )

        if not (has_brain_within(0) or has_brain_within(IN_THE_HEAD)):
            raise InputError(
                f'{source}: the organ "{organ.name}" misses the brain, by over {IN_THE_HEAD:g} mm; '
                "register it to the scans, or remove its table"
            )
        size = mask.grid.describe_size(np.count_nonzero(mask.values))
        around = f" with {organ.margin:g} mm around it" if organ.margin else ""
        log.note(f'{key}: "{organ.name}", {size}, is {f"spared{around}" if organ.spare else "only reported"}')
    return found


def _read_organ(source: Source, organ: Organ, log: Log) -> Volume:
    """Read the organ's `label` of a map, or else a mask."""
    volume = read(source, log)
    if organ.label is None and (mask := unblur_mask(volume, source, log)) is not None:
        return Volume(mask, volume.grid)
    labels, found = whole_labels(volume, source)
    listed = f"{sorted(found)[:12]}{' and more' * (len(found) > 12)}"
    if organ.label is None and len(found) > 1:
        log.object(
            f'{source}: holds the labels {listed}; say which are the organ "{organ.name}", as in label = {min(found)}'
        )
    if absent := set(organ.label or ()) - found:
        raise InputError(f"{source}: has no label {min(absent)}, but {listed}; correct label")
    return Volume(np.isin(labels.values, organ.label) if organ.label else labels.values != 0, labels.grid)


def _source(table_name: str, table: Table, key: str) -> Source:
    return Source(f"{table_name}.{key}", getattr(table, key))
