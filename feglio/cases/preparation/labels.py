"""Named structures as the label images that the rest of a case reads."""

from typing import Any

import numpy as np

from feglio.cases.case.tables import ScanEntry
from feglio.cases.preparation.sources import File, Opened
from feglio.errors import InputError
from feglio.images.clinic.kinds import Structure, Structures, as_image
from feglio.images.imaging.log import Log
from feglio.images.imaging.resample import span
from feglio.images.imaging.volume import Grid


def label_scan(
    opened: Opened, file: File, entry: ScanEntry, seen: Grid | None, must_show: bool, log: Log
) -> dict[str, Any]:
    """Return the scan's `segmentation`, and any `levels` by number. A cropped one has `seen` its image's whole grid."""
    source, image, structures = file.source, opened.image, opened.structures
    names = [label for label in entry.levels or () if isinstance(label, str)]
    if structures is None:
        if names:
            raise InputError(f'{source}: names no structures, so it has no "{names[0]}"; give levels by their numbers')
        return {"segmentation": image}
    if image is not None and image.ndim == 3 and not names and not file.chosen and not entry.threshold:
        return {"segmentation": _widen_to_image(image, seen)}
    if entry.threshold:
        wanted: dict[Structure, Any] = {_choose_structures(structures, file.chosen): entry.threshold}
    elif entry.levels is None:
        raise InputError(
            f"{source}: holds the structures {structures.listed()}, which no preset explains; "
            "give levels by their names, as in levels = { GTV = 0.16 }"
        )
    else:
        wanted = {structures.find(label): level for label, level in entry.levels.items()}
    numbers = {structure: number for number, structure in enumerate(wanted, start=1)}
    # Where they overlap the higher level counts, and a cavity over all.
    order = sorted(wanted, key=lambda each: 2 if wanted[each] == "cavity" else float(wanted[each]))
    painted, empty = _paint_structures(structures, {each: numbers[each] for each in order})
    lesions = [each for each, level in wanted.items() if level]
    if must_show and set(lesions) <= set(empty):
        raise _is_empty(structures, lesions[0])
    for each in (each for each in empty if wanted[each]):
        log.warn(f'{source.key}: the structure "{each.name}" is empty, or lies beyond the image')
    found = {"segmentation": _widen_to_image(painted, seen) if image is not None else painted}
    if entry.threshold:
        return found
    named = ", ".join(f'"{label}" is label {numbers[structures.find(label)]}' for label in entry.levels or ())
    log.note(f"{source.key}: of its {len(structures.masks)} structures, {named}")
    return found | {"levels": {numbers[structure]: level for structure, level in wanted.items()}}


def pick_image(opened: Opened, file: File, *, measured: bool) -> Any:
    """Return the image that a key takes from a file.

    Structures become one mask, or for the anatomy a map of their numbers.
    """
    if (structures := opened.structures) is None:
        return opened.image
    if measured:
        raise InputError(f"{file.source}: holds structures, and no measured image; check that it is the right file")
    if file.source.key.endswith("label_map"):
        return _paint_structures(structures, {each: each.number for each in structures.masks})[0]
    cavities = [each.name for each in structures.masks if "cavity" in each.name.casefold()]
    alone = cavities[0] if file.source.key.endswith("cavity") and len(cavities) == 1 else None
    mask, empty = _paint_structures(structures, {_choose_structures(structures, file.chosen or alone): 1})
    if empty:
        raise _is_empty(structures, empty[0])
    return mask


def _choose_structures(structures: Structures, name: str | None) -> Structure:
    if name is None and len(structures.masks) != 1:
        raise InputError(
            f"{structures.source}: holds the structures {structures.listed()}; choose one by ending the path in #name"
        )
    return structures.find(name) if name else next(iter(structures.masks))


def _paint_structures(structures: Structures, numbers: dict[Structure, int]) -> tuple[Any, list[Structure]]:
    """Return the image, in which later structures lie over earlier ones, and those that are empty."""
    labels, empty = np.zeros(structures.shape, np.uint8 if max(numbers.values()) < 256 else np.int32, order="F"), []
    for structure, number in numbers.items():
        labels[mask := structures.masks[structure]()] = number
        empty += [structure] * (not mask.any())
    return as_image(labels, structures.affine, structures.origin), empty


def _is_empty(structures: Structures, structure: Structure) -> InputError:
    return InputError(
        f'{structures.source}: the structure "{structure.name}" is empty, or lies beyond the image; '
        f"choose one of {structures.listed()} that was drawn on it"
    )


def _widen_to_image(image: Any, seen: Grid | None) -> Any:
    """Return the image on its own voxels, as far as a grid reaches."""
    if seen is None:
        return image
    own = Grid(image.affine, image.shape)
    window = span(own, np.concatenate([own.corners(), seen.corners()]))
    values = np.pad(image.dataobj, [(-cut.start, cut.stop - length) for cut, length in zip(window, own.shape)])
    return as_image(values, own.part(window).affine, image.extra["origin"])
