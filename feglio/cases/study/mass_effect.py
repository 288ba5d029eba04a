"""A study's mass effect: its pressure, its anatomy as the tumour has pushed it, and the displacement on any day."""

from typing import TYPE_CHECKING, Any

import nibabel as nib
import numpy as np

from feglio.arrays import Array
from feglio.cases.preparation.images import atlas_placement
from feglio.errors import InputError
from feglio.images.anatomy.head import Head, merge_voxels
from feglio.images.anatomy.pressure import LEAST_AGREEMENT, Comparison, Pressure
from feglio.images.anatomy.warp import Warp
from feglio.images.imaging.resample import share_within
from feglio.images.imaging.scans import Scan
from feglio.images.imaging.tissue import Tissue
from feglio.images.imaging.volume import Volume
from feglio.pde.mechanics.cranium import Cranium
from feglio.pde.mechanics.flow import flowed

if TYPE_CHECKING:
    from feglio.cases.study.study import Study

LEAST_PATCHES = 50  # of the deep brain, which has about 300
MIDLINE_DEPTH = 15.0  # mm below the skull, which holds the midline's ends
ON_THE_OUTLINE = "give an MRI of the whole brain in the outline's own space, or give mass_effect.pressure"


def require_mechanics(study: "Study") -> None:
    """Refuse a slice, and an MRI whose field of view misses the outline. This needs no solver."""
    if study.frame.dimension < 3:
        raise InputError(
            f"mass_effect: needs a whole head, and {study.scans[0].source} is a single slice; "
            "give outlines in 3D, or remove the table"
        )
    if found := _imaged_scan(study):
        key, scan, image = found
        if share_within(image.grid, scan.grid.part(scan.window))[scan.visible[scan.window]].mean() < 0.5:
            raise InputError(f"mass_effect: {key} does not lie on the outline; {ON_THE_OUTLINE}")


class MassEffect:
    """This solves for a study's head. Every rank makes the same calls.

    The atlas is a head with no tumour. A patient's own anatomy holds the push of its scan's tumour already.
    """

    def __init__(self, study: "Study", comm: Any) -> None:
        anatomy, table = study.case.anatomy, study.case.mass_effect
        assert anatomy is not None and table is not None
        self._study, self._frame, self._pushes = study, study.frame, dict[float, Array]()
        self.cranium = Cranium(study.domain.bounds())
        white, grey = (
            study.frame.onto(self.cranium.fine, merge_voxels(part, 2))
            for part in (study.tissue.white, study.tissue.grey)
        )
        self.cranium.build(np.minimum(white + grey, 1), self._share(study.scans[0], study.scans[0].lesion), comm)
        self.picture = _imaged_scan(study)
        self.summary: dict[str, Any] = dict(study.prepared.mass_effect or {})
        """The row of result.json. A forecast takes the earlier result's, whose MRI it may lack."""
        if not self.summary:
            self._find_the_pressure(table.pressure)
        self.pressure = Pressure(self.summary["pressure"], tuple(self.summary["interval"]), self.summary["from_prior"])
        self.at_rest = 0 if anatomy.atlas else self.push_on(self._scan_of(anatomy.scan))
        """The push that the anatomy holds already."""
        self._midline = self._points_of_the_midline()

    def push_on(self, scan: Scan) -> Array:
        """Return the displacement by 1 kPa in a scan's visible tumour. A cavity pushes nothing."""
        if scan.day not in self._pushes:
            self._pushes[scan.day] = self.cranium.push_of(self._share(scan, scan.visible))
        return self._pushes[scan.day]

    def warp(self, push: Array, since: Array | int | None = None) -> Warp:
        """Return how the anatomy moves under a push, or something else that holds the push `since`."""
        gained = push - (self.at_rest if since is None else since)
        return Warp(self.pressure.value * gained, self.cranium.box, self._frame)

    def midline_shift(self, push: Array, pressure: float) -> float:
        """Return the farthest that the midline moves to either side, in mm."""
        moved = flowed(pressure * push, self.cranium.box, self._midline) - self._midline
        return float(np.abs(moved @ self._frame.directions @ self.summary["midline"]["normal"]).max(initial=0))

    def anatomy(self) -> tuple[Tissue, Volume | None, Volume | None]:
        """Return the tissue, the parts and the water tensors, as the last outline's tumour has pushed them."""
        study, dti = self._study, self._study.case.dti
        warp, grid = self.warp(push := self.push_on(study.scans[-1])), self._frame.grid(study.domain)
        tissue = Tissue(warp.carried(study.tissue.white, grid), warp.carried(study.tissue.grey, grid))
        parts, water = study.parts and warp.carried(study.parts, grid, labels=True), study.water
        if water and dti:  # Tensors that belong to a scan are the patient's own.
            own = self.warp(push, self.push_on(self._scan_of(dti.scan))) if dti.scan else warp
            water = own.carried_tensors(water)
        return tissue, parts, water

    def _find_the_pressure(self, given: float | None) -> None:
        log, placement = self._study.log, self._placement()
        found = Pressure.typical() if given is None else Pressure(given, (given, given))
        if self.picture and placement is not None:
            key, scan, image = self.picture
            comparison = Comparison(image, self._share(scan, scan.lesion), self.cranium, self._frame, placement)
            if comparison.patches < LEAST_PATCHES:
                raise InputError(f"mass_effect: {key} holds too little of the brain; {ON_THE_OUTLINE}")
            found, best = comparison.fitted(push := self.push_on(scan))
            if best < LEAST_AGREEMENT:
                raise InputError(
                    f"mass_effect: {key} does not lie on the outline's anatomy (agreement {best:.2f}); {ON_THE_OUTLINE}"
                )
            still, pushed = (comparison.agreement(push, pressure) for pressure in (0, found.value))
            self.summary["agreement"] = {"still": still, "pushed": pushed}
        elif given is None:
            log.note("mass_effect: no scan with a tumour has an image, so the pressure is the typical one")
        self.summary |= {"pressure": found.value, "interval": list(found.interval), "from_prior": found.from_prior}
        if placement is None:  # The head is taken to lie straight.
            middle = self.cranium.fine.position(np.argwhere(self.cranium.depth > 0)).mean(axis=0)
            placement = nib.affines.from_matvec(np.eye(3), self._frame.origin + self._frame.axes @ middle)
        normal = np.linalg.inv(placement)[0, :3]
        self.summary["midline"] = {
            "point": placement[:3, 3].tolist(),
            "normal": (normal / np.linalg.norm(normal)).tolist(),
        }

    def _placement(self) -> Array | None:
        """Return the transform of ICBM152 into the first scan's world, if it is known or an MRI can show it."""
        study, anatomy = self._study, self._study.case.anatomy
        assert anatomy is not None
        if anatomy.atlas:
            return np.eye(4) if (placement := atlas_placement(anatomy)) is None else placement
        if rows := [row for row in study.prepared.registration if row["key"] == "anatomy" and "degrees" in row]:
            return np.array(rows[-1]["transform"])
        if self.picture is None:
            return None
        from feglio.images.anatomy.registration import place_atlas

        key, scan, image = self.picture
        head = Head.of(image, Volume(scan.lesion, scan.grid))
        if head.is_blank or (found := place_atlas(head)).has_failed:
            raise InputError(f"mass_effect: the atlas cannot be placed on {key}; {ON_THE_OUTLINE}")
        return found.transform

    def _points_of_the_midline(self) -> Array:
        frame, fine, plane = self._frame, self.cranium.fine, self.summary["midline"]
        normal, points = (
            frame.directions @ plane["normal"],
            fine.position(np.argwhere(self.cranium.depth > MIDLINE_DEPTH)),
        )
        away = (points - frame.directions @ (plane["point"] - frame.origin)) @ normal
        near = np.abs(away) < fine.spacing[0] / 2
        return np.asarray(points[near] - away[near, None] * normal)

    def _share(self, scan: Scan, mask: Array) -> Array:
        return self._study.share_on(self.cranium.fine, mask, scan)

    def _scan_of(self, number: int | None) -> Scan:
        scans, case = self._study.scans, self._study.case
        return next((scan for scan in scans if case.scan_number(scan.day) == number), scans[0])


def _imaged_scan(study: "Study") -> tuple[str, Scan, Volume] | None:
    """Return the earliest MRI of a visible tumour, with its key and its scan, unless the pressure is given."""
    case = study.case
    assert case.anatomy is not None and case.mass_effect is not None
    for scan in study.scans if case.mass_effect.pressure is None else ():
        number = case.scan_number(scan.day)
        if scan.visible.any() and scan.image is not None:
            return f"scan[{number}].image", scan, scan.image
        if scan.visible.any() and study.prepared.own_image and number == case.anatomy.scan:
            return "anatomy.image", scan, study.prepared.own_image
    return None
