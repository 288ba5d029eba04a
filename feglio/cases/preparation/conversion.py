"""Turn a case's NRRD, MHA and DICOM files into NIfTI images in memory, its structures' names into labels, and its
transforms' files into matrices.

All that follows sees arrays and affines alone, so no header can reach a result.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from feglio.arrays import Array
from feglio.cases.case.base import Attached
from feglio.cases.case.schema import Case
from feglio.cases.case.tables import Organ, ScanEntry
from feglio.cases.case.treatments import Planned, Radiotherapy, Surgery
from feglio.cases.preparation import labels
from feglio.cases.preparation.sources import CT_IMAGE, File, Opened, is_drawn_on, wrong_frame_error
from feglio.errors import InputError
from feglio.images.clinic import transforms
from feglio.images.clinic.kinds import Structures, as_image
from feglio.images.imaging.log import Log
from feglio.images.imaging.volume import Source, read

ORGAN_VOXEL = 1.25  # mm: a third of a chiasm's thickness
OWN_ANATOMY = "anatomy.image"
MEASURED = ("image", "pet", "adc", "tensor", "eigen", "concentration", "white_matter", "grey_matter", "walls", "dose")


class Conversion:
    """A conversion reads a case's files, and its `case` is the converted one.

    An earlier result may say which frames of reference its scans were `known` in.
    """

    def __init__(self, case: Case, log: Log, known: Mapping[str, Sequence[str]] | None = None) -> None:
        self.case, self._log = case, log
        self.frames: dict[str, set[str]] = {key: set(frames) for key, frames in (known or {}).items()}
        """The hashed frames of reference of each scan, as in scan[2], and of each other
        DICOM file, by its key.
        """
        self.images: dict[str, Opened] = {}
        """The images of the `image` keys, by those keys."""
        for number in sorted(case.outlines, key=lambda number: number != case.first_scan):
            self._convert_scan(f"scan[{number}]", case.scan[number - 1])
        for name, table in case.attached.items():
            self._convert_table(name, table)

    def _open_files(self, name: str, table: ScanEntry | Attached) -> tuple[dict[str, File], File | None]:
        """Return a table's files by their keys, and apart from them the `image` that they were made on."""
        files = {key: File(f"{name}.{key}", value, self._log) for key, value in table.given_images.items()}
        return files, files.pop("image", None)

    def _convert_scan(self, name: str, entry: ScanEntry) -> None:
        files, image_file = self._open_files(name, entry)
        names = [label for label in entry.levels or () if isinstance(label, str)]
        own = f"{name}.image"
        anatomy = self.case.anatomy
        if image_file is None and anatomy and anatomy.image is not None:  # it may be all that an outline was drawn on
            own, image_file = OWN_ANATOMY, File(OWN_ANATOMY, anatomy.image, self._log)
        outline = files["segmentation"].outline(names, image_file) if "segmentation" in files else None
        image = self._image(image_file, outline, names) if image_file else None
        frames = image.frames if image and own != OWN_ANATOMY else set()
        found: dict[str, Any] = {"image": image.image} if image and own != OWN_ANATOMY else {}

        carried: list[Array] = []

        def onto_its_image(moved: set[str]) -> Array:
            assert image is not None
            carried.append(transforms.read(Source(f"{name}.transform", entry.transform), moved, image.frames).matrix)
            return carried[-1]

        for key, file in files.items():
            header = outline if key == "segmentation" else _find_outline(key, file, image_file)
            if header is None:
                opened = file.as_image(frames=frames)
                _require_one_frame(file, opened.frames, frames, own)
            else:
                # Beside an image of no known frame, the transform is the outline's if it can be nothing else.
                is_apart = image and (
                    image.frames or name == f"scan[{self.case.first_scan}]" or is_drawn_on(header, CT_IMAGE)
                )
                way = onto_its_image if isinstance(entry.transform, Path) and is_apart else None
                opened = Opened(None, file.as_structures(header, image, own, way), _frames_of(header, names))
            frames = frames or (image.frames if image and header is not None else set())
            frames = frames or (set() if carried else opened.frames)
            if key == "segmentation":
                must_show = name == f"scan[{self.case.first_scan}]"
                found |= labels.label_scan(opened, file, entry, image.grid if image else None, must_show, self._log)
            else:
                found[key] = labels.pick_image(opened, file, measured=key in MEASURED)
        self.frames[name] = frames or self.frames.get(name, set())
        if isinstance(entry.transform, Path):
            found["transform"] = None if carried else self._onto_the_first(name, entry.transform)
        self.case = self.case.with_table(name, found)

    def _image(self, file: File, outline: Any = None, names: Sequence[str] = ()) -> Opened:
        if file.source.key not in self.images:
            from_the_outline: tuple[Any, ...] = ()
            if outline is not None:
                from feglio.images.clinic.dicom_folder import find_drawn_series

                from_the_outline = find_drawn_series(outline, names)
            self.images[file.source.key] = opened = file.as_image(*from_the_outline)
            labels.pick_image(opened, file, measured=True)
        return self.images[file.source.key]

    def _onto_the_first(self, name: str, file: Path) -> list[list[float]]:
        """Return a scan's transform onto the first.

        A registration may also lead to another scan, whose own transform is known.
        """
        source, first = Source(f"{name}.transform", file), self.case.first_scan
        if name == f"scan[{first}]":
            raise InputError(
                f"{source}: the others move onto the first scan, so its transform can only carry an outline from "
                "another frame of reference onto its image; give the MRI as that image, or remove the key"
            )
        placed = {frame: np.eye(4) for frame in self.frames[f"scan[{first}]"]}
        for number, scan in self.case.outlines.items():
            for frame in self.frames.get(f"scan[{number}]", ()) if isinstance(scan.transform, list) and placed else ():
                placed.setdefault(frame, np.array(scan.transform))
        link = transforms.read(source, self.frames[name], placed)
        return (np.round(placed.get(link.onto or "", np.eye(4)) @ link.matrix, 9) + 0.0).tolist()

    def _convert_table(self, name: str, table: Attached) -> None:
        files, image_file = self._open_files(name, table)
        found: dict[str, Any] = {}
        if isinstance(table, Organ):  # its name chooses among the file's structures
            files["mask"].chosen = files["mask"].chosen or table.name
        outlines = {key: _find_outline(key, file, image_file) for key, file in files.items()}
        opened = {key: self._plain(file, table) for key, file in files.items() if outlines[key] is None}
        frames = {
            key: opened[key].frames if header is None else _frames_of(header, ()) for key, header in outlines.items()
        }
        own = set().union(*frames.values())
        image = None
        if image_file:
            header = next((header for header in outlines.values() if header is not None), None)
            image = (
                self._image(image_file, header) if header is not None or not own else image_file.as_image(frames=own)
            )
            found["image"], self.frames[f"{name}.image"] = image.image, image.frames
        link = self._link(name, table, own) if isinstance(table, Planned) and table.transform else None
        if link:
            found |= {"transform": None, "scan": link[1]}
        for key, file in files.items():
            if outlines[key] is not None:
                opened[key] = Opened(None, self._structures(file, outlines[key], frames[key], table, image, link))
            elif image:
                _require_one_frame(file, frames[key], image.frames, f"{name}.image")
            found[key] = labels.pick_image(opened[key], file, measured=key in MEASURED)
            if link and outlines[key] is None:
                found[key] = move_image(Source(f"{name}.{key}", found[key]), link[0])
            self.frames[f"{name}.{key}"] = frames[key]
        self.case = self.case.with_table(name, found | ({"image": None} if link else {}))

    @staticmethod
    def _plain(file: File, table: Attached) -> Opened:
        if isinstance(table, Radiotherapy):
            return file.as_dose(fractions=table.fractions, total_is_given=table.total_dose is not None)
        return file.as_image()

    def _link(self, name: str, table: Planned, own: set[str]) -> tuple[Array, int]:
        """Return a table's transform, and the number of the scan that it leads to."""
        numbers = [table.scan] if table.scan else sorted(self.case.outlines, key=rank_scans_by_time(self.case, table))
        if isinstance(table.transform, Path):
            scans = {frame: number for number in reversed(numbers) for frame in self.frames.get(f"scan[{number}]", ())}
            link = transforms.read(Source(f"{name}.transform", table.transform), own, list(scans)[::-1])
            if link.onto in scans:
                return link.matrix, scans[link.onto]
        if len(numbers) > 1 and (self.case.registration or any(scan.transform for scan in self.case.scan)):
            self._log.warn(
                f"{name}: moves with scan[{numbers[0]}], as its transform does not say which scan it leads to; if it "
                "leads to another, give that one's number as scan"
            )
        return link.matrix if isinstance(table.transform, Path) else np.array(table.transform), numbers[0]

    def _structures(
        self, file: File, header: Any, frames: set[str], table: Attached, image: Opened | None, link: Any
    ) -> Structures:
        """Return the structures on the table's own image, or that of its scan, or else of any scan in their frame of
        reference.
        """
        if image and not link:
            return file.as_structures(header, _fit_for(table, image), f"{file.source.key.split('.')[0]}.image")
        chosen = link[1] if link else table.scan
        numbers = [chosen] if chosen else list(self.case.outlines)
        alike = [number for number in numbers if frames & self.frames.get(f"scan[{number}]", set())]
        if not chosen and not alike and frames and all(self.frames.get(f"scan[{number}]") for number in numbers):
            raise wrong_frame_error(file.source, "any scan")
        scan = self.case.scan[(alike or numbers)[0] - 1]
        grid_source = next(iter({"image": scan.image} if scan.image is not None else scan.given_images))
        on = Opened(getattr(scan, grid_source))  # in no frame, as the user or the search above has settled that
        return file.as_structures(
            header, _fit_for(table, on), "the image of a scan", (lambda _: link[0]) if link else None
        )


def _fit_for(table: Attached, image: Opened) -> Opened:
    """Return the image to draw structures on. An organ could fall between thick slices, so they are split."""
    parts = np.maximum(np.floor(image.grid.voxel_size / ORGAN_VOXEL), 1) if isinstance(table, Organ) else np.ones(3)
    if (parts == 1).all() or 1 in image.grid.shape:
        return image
    affine = image.grid.affine @ nib.affines.from_matvec(np.diag(1 / parts), (1 / parts - 1) / 2)
    blank = np.broadcast_to(np.uint8(0), (parts * image.grid.shape).astype(int))
    return replace(image, image=nib.Nifti1Image(blank, affine))


def _find_outline(key: str, file: File, image: File | None) -> Any | None:
    """Return the header of the file's structure set or SEG, if it has one and its key takes a mask."""
    return None if key in MEASURED else file.outline([], image)


def _require_one_frame(file: File, own: set[str], others: set[str], other_key: str) -> None:
    """Refuse a file whose frame of reference is known to differ from that of another key."""
    if own and others and own.isdisjoint(others):
        raise wrong_frame_error(file.source, other_key)


def rank_scans_by_time(case: Case, table: Attached) -> Callable[[int], tuple[float, ...]]:
    """Return the key that sorts the scans' numbers by how likely a table's images belong to them.

    A cavity is drawn on the next scan, a dose is planned on the last before it, and all else is the first scan's.
    """

    def rank(number: int) -> tuple[float, ...]:
        entry = case.scan[number - 1]
        day = case.day_of_entry(entry)
        if not isinstance(table, Planned):
            return bool(entry.held_out), day
        gap = day - case.day_of_entry(table)
        return bool(entry.held_out), (gap > 0) != isinstance(table, Surgery), abs(gap)

    return rank


def move_image(source: Source, transform: Array) -> Any:
    """Return an image in another world."""
    volume = read(source, Log()).moved(transform)
    return as_image(volume.values, volume.grid.affine, source.origin or "memory")


def _frames_of(outline: Any, names: Sequence[str]) -> set[str]:
    from feglio.images.clinic.dicom_folder import find_drawn_series

    return find_drawn_series(outline, names)[1]
