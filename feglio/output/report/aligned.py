"""A study's images as a fit will see them: on the first scan's grid, and in one picture."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from feglio.arrays import Array
from feglio.cases.study.study import Study
from feglio.images.anatomy.parts import sample_parts
from feglio.images.anatomy.walls import find_wall, fit_parts_to_tumour
from feglio.images.imaging.conventions import mrtrix_components
from feglio.images.imaging.resample import resample
from feglio.images.imaging.volume import Volume
from feglio.output.report import overlay
from feglio.output.report.pictures import head_box_of, head_picture
from feglio.output.results.nifti import pack_map
from feglio.pde.model.medium import is_brain

INDEX, PICTURE, PREPARED = "check.json", "alignment.png", "prepared"
FILES = (INDEX, PICTURE, "aligned_*.nii.gz", f"{PREPARED}/*")


def write(study: Study, folder: Path) -> None:
    """Write the aligned inputs. The outline's value is how many of its scan's levels a voxel reaches."""
    grid = study.scans[0].whole
    for name, values in _maps(study):
        (folder / f"aligned_{name}.nii.gz").write_bytes(pack_map(grid.image(values)))
    if study.water is not None:  # on its own grid, since six whole images would be large
        tensors = study.water.grid.image(mrtrix_components(study.water.values))
        (folder / "aligned_tensor.nii.gz").write_bytes(pack_map(tensors))
    frame, box = study.frame, head_box_of(study)
    tissue = head_picture(study, box, None)
    brain = is_brain(frame.onto(box, study.tissue.white), frame.onto(box, study.tissue.grey))
    first = frame.onto(box, Volume(study.scans[0].visible, study.scans[0].grid))
    rows = []
    if study.parts:
        parts = fit_parts_to_tumour(
            sample_parts(study.parts, frame.grid(box)).reshape(box.shape), first >= 0.5, box.spacing
        )
        brain &= ~find_wall(parts, brain, first >= 0.5)
    if own_image := study.prepared.own_image:
        rows.append(overlay.Row("anatomy.image", head_picture(study, box, own_image), [], np.zeros(box.shape)))
        rows.append(overlay.Row("its white and grey matter", tissue, [], np.zeros(box.shape)))
    for scan in (*study.scans, *study.held_out):
        levels = [frame.onto(box, Volume(mask, scan.grid)) for mask in scan.levels.values()]
        picture = tissue if scan.image is None else head_picture(study, box, scan.image)
        rows.append(
            overlay.Row(
                f"day {scan.day}" if np.isfinite(scan.day) else "no date",
                picture,
                levels,
                frame.onto(box, Volume(~scan.known, scan.grid)),
            )
        )
    overlay.write(rows, brain, first, box, frame.letters, folder / PICTURE)


def _maps(study: Study) -> Iterator[tuple[str, Array]]:
    grid = study.scans[0].whole
    yield "white_matter", resample(study.tissue.white, grid)
    yield "grey_matter", resample(study.tissue.grey, grid)
    if study.parts:
        yield "walls", sample_parts(study.parts, grid)
    for scan in (*study.scans, *study.held_out):
        name = f"scan{study.case.scan_number(scan.day)}"
        reached = [resample(Volume(mask, scan.grid), grid) >= 0.5 for mask in scan.levels.values()]
        yield f"{name}_outline", np.sum(reached, axis=0, dtype=np.uint8)
        if not scan.known.all():
            yield f"{name}_cavity", resample(Volume(~scan.known, scan.grid), grid) >= 0.5
        for kind, values in (("concentration", scan.values), ("pet", scan.uptake)):
            if values is not None:
                yield f"{name}_{kind}", resample(Volume(np.nan_to_num(values), scan.grid), grid)
        if scan.image is not None:
            yield f"{name}_image", resample(scan.image, grid)
    for number, (_, cavity) in enumerate(study.record.cavities, start=1):
        yield f"cavity{number}", resample(cavity, grid) >= 0.5
    for number, dose in enumerate(study.record.doses.values(), start=1):
        yield f"dose{number}", resample(dose, grid)
