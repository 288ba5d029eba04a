"""Bring a case's images into the first scan's world, by writing their transforms into the case.

A case that has its transforms is never registered again.
"""

from typing import TYPE_CHECKING, Any

import nibabel as nib
import numpy as np

from feglio.arrays import Array, bounding_window
from feglio.cases.case.base import Attached
from feglio.cases.case.tables import Registration
from feglio.cases.case.treatments import Planned
from feglio.cases.preparation import images
from feglio.cases.preparation.conversion import Conversion, move_image, rank_scans_by_time
from feglio.cases.preparation.treatment_record import TreatmentRecord
from feglio.errors import InputError, Misregistered
from feglio.images.clinic.kinds import as_image
from feglio.images.imaging.dti import eigen_files
from feglio.images.imaging.log import Log
from feglio.images.imaging.mri import read_mri
from feglio.images.imaging.resample import resample
from feglio.images.imaging.scans import Scan
from feglio.images.imaging.volume import Grid, Source, Volume, grid_of

if TYPE_CHECKING:
    from feglio.images.anatomy.head import Head
    from feglio.images.anatomy.registration import Registered

# Of `registration.agreement`. One head's two contrasts reach 0.6, and two people's heads up to 0.3.
POOR_SCAN = 0.4
SHIFTED = 2.0  # mm at the tumour: twice the error of an outline
NOTABLE_FLUID = 2.0  # mL: more than the mouth of a fissure holds
MOSTLY_SEEN = 0.5  # of the brain: with less, the anatomy would be the atlas's and not the patient's


class Alignment:
    """An alignment registers a case's images.

    `case` has the transforms, and `rows` says for result.json how each was found. Without `compare`, images that the
    case does not ask to have registered are taken on trust.
    """

    def __init__(self, conversion: Conversion, log: Log, *, compare: bool) -> None:
        self.case = case = conversion.case
        self._frames, self._images, self._log = conversion.frames, conversion.images, log
        self.rows: list[dict[str, Any]] = []
        self._scans: dict[float, Scan] = {}
        self.readings: images.Readings | None = None
        """The scans, if they had to be read."""
        self._heads: dict[int, Head] = {}
        self.own_image: Volume | None = None
        """The MRI of anatomy.image, in the first scan's world."""
        wanted, anatomy = case.registration or Registration(), case.anatomy
        assert anatomy is not None
        first = case.first_scan
        for number, entry in enumerate(case.scan, start=1):
            if number == first or entry.transform or entry.image is None or case.scan[first - 1].image is None:
                continue
            if wanted.scans or self._is_planning_ct(number):
                found = self._onto_the_first("registration.scans", f"scan[{number}]", self._head(number))
                self.case = self.case.with_table(f"scan[{number}]", {"transform": found.tolist()})
            elif compare:
                self._compare(number)
        if wanted.atlas and not anatomy.transform:
            placement = self._placed_atlas("registration.atlas", f"scan[{first}].image", self._head(first))
            self.case = self.case.with_table("anatomy", {"transform": placement.tolist()})
        for key, table in self.case.attached.items():
            self._attach(key, table)
        if anatomy.image is not None:
            self._find_the_anatomy()
        elif anatomy.walls is True and not anatomy.knows_its_parts:
            self._find_the_walls()

    def _placed_scans(self) -> tuple[list[Scan], list[Scan]]:
        """Return the scans, placed by the transforms that are known so far."""
        self.readings = self.readings or images.Readings.of(self.case)
        return self.readings.placed(self.case)

    def _scan(self, number: int) -> Scan:
        if not self._scans:
            self._scans = {scan.day: scan for scans in self._placed_scans() for scan in scans}
        return self._scans[self.case.day_of_entry(self.case.scan[number - 1])]

    def _head(self, number: int) -> "Head":
        from feglio.images.anatomy.head import Head

        if number not in self._heads:
            scan = self._scan(number)
            assert scan.image is not None
            self._heads[number] = Head.of(scan.image, Volume(scan.lesion, scan.grid))
        return self._heads[number]

    def _onto_the_first(self, setting: str, key: str, head: "Head") -> Array:
        first = self.case.first_scan
        return self._rigid(setting, key, head, f"scan[{first}].image", self._head(first))

    def _rigid(self, setting: str, key: str, head: "Head", name: str, onto: "Head") -> Array:
        """Return the transform of a table's image onto the one of that `name`."""
        from feglio.images.anatomy.registration import register_heads

        _require_heads(setting, heads := {f"{key}.image": head, name: onto})
        mend = "check that both are this patient's, or register them with another tool and give its transform"
        transform = self._judged(setting, key, heads, register_heads(head, onto), POOR_SCAN, mend)
        self.rows[-1]["onto"] = name
        return transform

    def _is_planning_ct(self, number: int) -> bool:
        """Tell whether one of a scan's image and the first's is a CT, in another frame of reference than the other."""
        pair = [self._images[f"scan[{each}].image"] for each in (number, self.case.first_scan)]
        kinds = {bool(image.header) and image.header.get("Modality") == "CT" for image in pair}
        return len(kinds) == 2 and all(image.frames for image in pair) and pair[0].frames.isdisjoint(pair[1].frames)

    def _placed_atlas(self, setting: str, name: str, head: "Head") -> Array:
        from feglio.images.anatomy.head import atlas_head
        from feglio.images.anatomy.registration import POOR, place_atlas

        _require_heads(setting, {name: head})
        mend = (
            "if it is no head, or too little of one, give an MRI of the whole brain, and else tissue maps of your own"
        )
        return self._judged(setting, "anatomy", {"the atlas": atlas_head(), name: head}, place_atlas(head), POOR, mend)

    def _judged(
        self, setting: str, key: str, heads: dict[str, "Head"], found: "Registered", poor: float, mend: str
    ) -> Array:
        """Refuse a registration of the first of the `heads` onto the second that failed, and record any other."""
        (name, own), (target, onto) = heads.items()
        if found.has_failed:
            error = Misregistered(
                f"{setting}: {name} could not be registered onto {target} (agreement {found.agreement:.2f}); {mend}"
            )
            error.images = {name: own.volume.moved(found.transform), target: onto.volume}
            raise error
        row = {"key": key, "transform": found.transform.tolist(), "degrees": found.degrees}
        row |= {"shift": self._shift_at_the_tumour(found.transform), "agreement": found.agreement}
        if found.agreement < poor:
            row["warning"] = (
                f"{setting}: {name} is poorly registered onto {target} (agreement {found.agreement:.2f}); "
                "look at the pictures of feglio check --out"
            )
        self.rows.append(row)
        return found.transform

    def _compare(self, number: int) -> None:
        """Register a scan only to see whether it would move."""
        from feglio.images.anatomy import registration

        own, onto = self._head(number), self._head(self.case.first_scan)
        if (
            own.is_blank
            or onto.is_blank
            or (as_they_lie := registration.agreement(own, onto, np.eye(4))) > POOR_SCAN + 0.15
        ):
            return
        found = registration.register_heads(own, onto)
        gain = found.agreement - as_they_lie
        if (shift := self._shift_at_the_tumour(found.transform)) > SHIFTED and gain > 0.1 and not found.has_failed:
            warning = (
                f"scan[{number}].image: looks shifted against the first scan's, by {shift:.0f} mm at the tumour; "
                "set registration.scans = true"
            )
            self.rows.append({"key": f"scan[{number}]", "shift": shift, "warning": warning})

    def _find_the_anatomy(self) -> None:
        """Put tissue maps and walls in the place of anatomy.image."""
        from feglio.images.anatomy.head import Head
        from feglio.images.anatomy.segmentation import segment_brain

        case, anatomy = self.case, self.case.anatomy
        assert anatomy is not None
        image = read_mri(Source("anatomy.image", anatomy.image), self._log).moved(case.transform_of(anatomy))
        if anatomy.scan is None and case.scan[case.first_scan - 1].image is not None:
            image = image.moved(self._onto_the_first("anatomy.image", "anatomy", Head.of(image)))
            self.rows[-1]["key"] = "anatomy.image"
        lesion = self._lesion(image.grid)
        brain = segment_brain(image, lesion, self._placed_atlas("anatomy.image", "this image", Head.of(image, lesion)))
        if brain.seen < MOSTLY_SEEN:
            raise InputError(
                f"anatomy.image: holds too little of a head, with {brain.seen:.0%} of the brain; give a whole MRI"
            )
        doubts = ["cannot tell white matter from grey, so the deformed atlas divides them; a T1 would do better"]
        doubts = doubts * (not brain.tells_white_from_grey)
        if brain.seen < 0.95:
            doubts.append(f"holds {brain.seen:.0%} of the brain, and the deformed atlas stands in for the rest")
        if brain.unlabelled > NOTABLE_FLUID:
            doubts.append(
                f"{brain.unlabelled:.0f} mL beside the tumour look like fluid where the atlas has brain. They are "
                "taken for tumour or oedema that is not outlined, and stay open to a margin; label any cavity"
            )
        self.rows += [{"key": "anatomy", "warning": f"anatomy.image: {doubt}"} for doubt in doubts]
        maps = {"white_matter": brain.tissue.white, "grey_matter": brain.tissue.grey}
        found = {key: _as_byte_image(part, 255) for key, part in maps.items()}
        found |= {
            "walls": _as_byte_image(brain.parts) if anatomy.has_walls else False,
            "image": None,
            "scan": case.first_scan,
        }
        self.case, self.own_image = case.with_table("anatomy", found), image

    def _find_the_walls(self) -> None:
        """Find the walls in tissue maps.

        Tissue maps are painted as a T1 would show them, and their parts are found as an image's are.
        """
        from feglio.images.anatomy.head import Head
        from feglio.images.anatomy.segmentation import find_parts

        assert self.case.anatomy is not None
        tissue = images.read_tissue(self.case, Log())
        image = Volume(tissue.white.values + 0.65 * resample(tissue.grey, tissue.white.grid), tissue.white.grid)
        lesion = self._lesion(image.grid)
        placement = self._placed_atlas("anatomy.walls", "the tissue maps", Head.of(image, lesion))
        own_world = self.case.transform_of(self.case.anatomy)
        parts = find_parts(image, lesion, placement).moved(None if own_world is None else np.linalg.inv(own_world))
        self.case = self.case.with_table("anatomy", {"walls": _as_byte_image(parts)})

    def _lesion(self, grid: Grid) -> Volume:
        """Return all that any fitted scan shows as tumour or as a cavity."""
        scans = self._placed_scans()[0]
        masks = [Volume(scan.lesion, scan.grid) for scan in scans]
        masks += TreatmentRecord(self.case, scans, Log()).cavities_before(scans[-1].day)
        return Volume(np.any([resample(mask, grid) >= 0.5 for mask in masks], axis=0), grid)

    def _shift_at_the_tumour(self, transform: Array) -> float:
        first = self._scan(self.case.first_scan)
        centre = (
            first.grid.part(bounding_window(first.visible if first.visible.any() else first.lesion))
            .corners()
            .mean(axis=0)
        )
        return float(np.linalg.norm(nib.affines.apply_affine(np.linalg.inv(transform), centre) - centre))

    def _attach(self, key: str, table: Attached) -> None:
        """Find the scan that a table's images belong to: by frame of reference, else by grid, else by time."""
        case = self.case
        field, file = next((item for item in table.given_images.items() if item[0] != "image"), ("image", None))
        source = Source(f"{key}.{field}", file or table.given_images[field])
        own = self._frames.get(source.key)
        known = {number: self._frames.get(f"scan[{number}]") for number in case.outlines}
        likely = [number for number, frames in known.items() if own and frames and own & frames]
        if isinstance(table, Planned) and table.image is not None:
            return self._carry(key, table, field, likely)
        if table.scan:
            return None
        if own and all(known.values()) and not likely and field != "image":
            raise InputError(
                f"{source}: its frame of reference is that of no scan; give its table the transform onto a scan or the "
                "image that it was planned on, or if it does lie in one's space, that scan's number as scan"
            )
        moving = any(scan.transform for scan in case.scan)
        if own and not likely and field != "image":
            self._log.warn(
                f"{source.key}: no scan is known to share its frame of reference, so it is taken as it lies; if it "
                f"does lie in a scan's space, give that one's number as {key}.scan"
            )
        if not moving and field != "image":
            return None
        grid = grid_of(eigen_files(source)[0] if field == "eigen" else source)
        likely = likely or [number for number in known if self._shares_a_grid(number, grid)]
        if likely or field != "image":  # an MRI that belongs to no scan is registered
            number = min(likely or known, key=rank_scans_by_time(case, table))
            doubt = "" if likely else ", as no frame of reference or grid says otherwise"
            (self._log.warn if doubt else self._log.note)(
                f"{key}: moves with scan[{number}]{doubt}; if it belongs to another, give that one's number as scan"
            )
            self.case = case.with_table(key, {"scan": number})
        return None

    def _carry(self, key: str, table: Planned, field: str, likely: list[int]) -> None:
        """Register a planning image onto a scan's, unless they share their frame, and move the table's map with it."""
        from feglio.images.anatomy.head import Head

        case = self.case
        if likely and not table.scan:
            self.case = case.with_table(key, {"image": None, "scan": min(likely, key=rank_scans_by_time(case, table))})
            return
        imaged = [number for number, scan in case.outlines.items() if scan.image is not None and not scan.held_out]
        planning = Head.of(read_mri(Source(f"{key}.image", table.image), self._log))
        if imaged and table.scan in (None, *imaged):
            number = table.scan or min(imaged, key=rank_scans_by_time(case, table))
            name, onto = f"scan[{number}].image", self._head(number)
        elif case.anatomy and case.anatomy.image is not None:
            number = case.anatomy.scan or case.first_scan
            name, onto = "anatomy.image", Head.of(read_mri(Source("anatomy.image", case.anatomy.image), Log()))
        else:
            raise InputError(
                f"{key}.image: has no MRI to be registered onto; give a scan its image, or give a transform"
            )
        transform = self._rigid(f"{key}.image", key, planning, name, onto)
        carried = move_image(Source(f"{key}.{field}", getattr(table, field)), transform)
        self.case = case.with_table(key, {field: carried, "image": None, "scan": number})

    def _shares_a_grid(self, number: int, grid: Grid) -> bool:
        grids = (
            grid_of(Source(f"scan[{number}].{key}", file))
            for key, file in self.case.scan[number - 1].given_images.items()
        )
        return any(other.shape == grid.shape and np.allclose(other.affine, grid.affine, atol=1e-2) for other in grids)


def _require_heads(setting: str, heads: dict[str, "Head"]) -> None:
    for name, head in heads.items():
        if head.is_blank:
            raise InputError(f"{setting}: {name} shows no head, or too little of a head; give a whole 3D MRI")


def _as_byte_image(volume: Volume, scale: int = 1) -> Any:
    """Return the volume as an image in memory, of whole numbers."""
    return as_image(np.rint(scale * volume.values).astype(np.uint8), volume.grid.affine, "found by feglio")
