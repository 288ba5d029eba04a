"""A segmentation in any of its forms, read into the levels that it says were reached."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import scipy

from feglio.arrays import Array, bounding_window
from feglio.errors import InputError
from feglio.images.imaging.log import Log
from feglio.images.imaging.masks import RINGING, cut_at_half, find_holes, judge_inversion, unblur_mask
from feglio.images.imaging.scans import Scan
from feglio.images.imaging.volume import Grid, Source, Volume, components_of, read, whole_labels
from feglio.pde.model.rates import ENHANCING_LEVEL, FLAIR_LEVEL

type Label = int | str
type Level = float | Literal["cavity"]
"""The lowest concentration that a label stands for. 0 is not tumour, and nothing is observed in a cavity."""
type Meaning = Mapping[Any, Level] | str | float
"""Each label's level, the name of a preset, or the level of a plain mask."""

PRESETS: dict[str, dict[Label, Level]] = {
    "brats2021": {1: ENHANCING_LEVEL, 2: FLAIR_LEVEL, 4: ENHANCING_LEVEL},
    "brats2023": {1: ENHANCING_LEVEL, 2: FLAIR_LEVEL, 3: ENHANCING_LEVEL},
    "brats2024": {1: ENHANCING_LEVEL, 2: FLAIR_LEVEL, 3: ENHANCING_LEVEL, 4: "cavity"},
}
NECROSIS, ENHANCING = 1, 3  # in every preset, and in those since 2023
MOST_CHANNELS = 8
RIM = 3  # voxels that are kept around the labels: as many as any test of the tumour's surroundings looks at
MOSTLY, NEARLY_ALL = 0.7, 0.9  # of a surface: a ring with gaps, and one that only a drawing error breaks
LARGE_HOLE = 0.05  # of the tumour: a smaller hole is within the error of its volume


@dataclass(frozen=True)
class Segmentation:
    """A segmentation is masks, which may overlap, and the level that each stands for.

    They lie on `grid`, which is a part of the `whole` image that holds every label.
    """

    source: Source
    whole: Grid
    grid: Grid
    masks: dict[Label, Array]
    levels: Mapping[Label, Level]
    necrosis: Label | None = None

    @classmethod
    def read(cls, source: Source, meaning: Meaning, log: Log) -> "Segmentation":
        """Read a segmentation from a label map, a blurred mask, or channels. A label without a meaning is refused."""
        channels = components_of(source)
        if 1 < channels <= MOST_CHANNELS:
            return _from_channels(source, channels, meaning, log)
        whole = read(source, log)
        volume, table = _crop_to_labels(whole), _table(meaning)
        if len(table) == 1 and (mask := unblur_mask(volume, source, log)) is not None:
            return cls(source, whole.grid, volume.grid, dict.fromkeys(table, mask), table)
        labels, found = whole_labels(volume, source)
        if isinstance(meaning, float):
            table = {min(found, default=1): meaning}
        if unexplained := found - set(table):
            raise InputError(
                f"{source}: holds the labels {sorted(unexplained)[:8]} that the case does not explain; "
                f"{_mend(meaning, len(unexplained))}"
            )
        masks: dict[Label, Array] = {label: labels.values == label for label in sorted(found)}
        return cls(source, whole.grid, volume.grid, masks, table, NECROSIS if isinstance(meaning, str) else None)

    def scan(self, day: float, log: Log) -> Scan:
        """Return the nested masks of its levels, with unlabelled necrosis filled in."""
        ladder = sorted({level for level in self.levels.values() if level != "cavity" and level}) or [FLAIR_LEVEL]
        cavity = self._union(lambda level: level == "cavity")
        reached = {
            step: self._union(lambda level, step=step: level != "cavity" and level >= step) & ~cavity for step in ladder
        }
        log.note(f"{self.source.key}: {', '.join(map(self._described, self.masks)) or 'no label'}")
        if self.grid.shape == self.whole.shape:
            judge_inversion(reached[ladder[0]] | cavity, self.source, log)
        if cavity.any():
            self._judge_cavity(cavity, log)
        if reached[ladder[0]].any():
            self._judge_order(reached, log)
            self._fill_necrosis(reached, log)
        necrosis = reached[ladder[0]] & ~self._union(lambda _: True) | self._labelled_necrosis(log)
        return Scan(
            self.source,
            day,
            self.whole,
            self.grid,
            reached,
            ~cavity,
            drawn=True,
            necrosis=necrosis if necrosis.any() else np.False_,
        )

    def _labelled_necrosis(self, log: Log) -> Array | np.bool_:
        """Return the necrosis that a preset's label names.

        Otherwise it is a label of the core that the core's other labels wrap.
        """
        if self.necrosis is not None:
            return self.masks.get(self.necrosis, np.False_)
        highest = max((level for level in self.levels.values() if level != "cavity"), default=0)
        labels = [label for label, mask in self.masks.items() if self.levels[label] == highest and mask.any()]
        if len(labels) < 2 or len(set(self.levels.values()) - {0, "cavity"}) < 2:
            return np.False_
        core = self._union(lambda level: level == highest)
        window = bounding_window(core, 1)
        for label in labels:
            own = self.masks[label][window]
            if (around := scipy.ndimage.binary_dilation(own) & ~own).any() and core[window][around].mean() > MOSTLY:
                log.note(
                    f"{self.source.key}: label {label} lies within the rest of the core, and is taken for necrosis"
                )
                return self.masks[label]
        return np.False_

    def _union(self, wanted: Callable[..., bool]) -> Array:
        union = np.zeros(self.grid.shape, bool)
        for label, mask in self.masks.items():
            if wanted(self.levels[label]):
                union |= mask
        return union

    def _described(self, label: Label) -> str:
        level = self.levels[label]
        meaning = "is a cavity" if level == "cavity" else f"from {level}" if level else "is not tumour"
        return f"label {label} {meaning} ({self.grid.describe_size(np.count_nonzero(self.masks[label]))})"

    def _judge_cavity(self, cavity: Array, log: Log) -> None:
        """Object to a preset's cavity that is a shell, or that wraps the necrosis: that is an enhancing ring."""
        if self.necrosis != NECROSIS or ENHANCING in self.masks:
            return
        hollow = sum(int(hole.sum()) for _, hole in find_holes(cavity))
        necrosis = self.masks.get(NECROSIS, np.zeros_like(cavity))
        around = scipy.ndimage.binary_dilation(necrosis) & ~necrosis
        if hollow > LARGE_HOLE * cavity.sum() or (around.any() and cavity[around].mean() > MOSTLY):
            log.object(
                f"{self.source}: label 4 is a cavity in brats2024, but here it is a ring, and nothing has label 3; "
                'if it is the enhancing tumour, give labels = "brats2021", and if not, give levels'
            )

    def _judge_order(self, reached: dict[float, Array], log: Log) -> None:
        """Check that the levels are in a likely order.

        A core touches the tumour's edge in places, but does not wrap it.
        """
        tumour, *inner = reached.values()
        window = bounding_window(tumour, 1)
        edge = tumour[window] & scipy.ndimage.binary_dilation(~self._union(lambda level: level != 0)[window])
        if not inner or not edge.any() or inner[0][window][edge].mean() < NEARLY_ALL:
            return
        labels = [label for label in self.masks if self.levels[label] not in (0, "cavity")]
        if len(labels) == 1 and labels != [self.necrosis]:  # a scan may show enhancement alone, but not necrosis
            return
        outer = max(labels, key=lambda label: self.masks[label][window][edge].sum())
        likely = ", ".join(f"{label} = {min(reached) if label == outer else max(reached)}" for label in labels)
        log.warn(
            f"{self.source}: label {outer} is read as core, but forms the tumour's outer surface. If it is the oedema, "
            f"as in nnU-Net's order, give levels = {{ {likely} }}"
        )

    def _fill_necrosis(self, reached: dict[float, Array], log: Log) -> None:
        """Fill the tumour's holes, since some tools leave necrosis as 0.

        A hole that the core lines is taken for that.
        """
        tumour = reached[min(reached)]
        core = reached[max(reached)]
        labelled = self._union(lambda _: True)
        filled = 0
        kept = 0
        for window, hole in find_holes(tumour):
            if labelled[window][hole].any():
                continue
            if len(reached) > 1 and core[window][scipy.ndimage.binary_dilation(hole) & ~hole].mean() >= NEARLY_ALL:
                filled += int(hole.sum())
                for mask in reached.values():
                    mask[window] |= hole
            else:
                kept += int(hole.sum())
        large = LARGE_HOLE * np.count_nonzero(tumour)
        if filled:
            (log.warn if filled > large else log.note)(
                f"{self.source.key}: {self.grid.describe_size(filled)} inside the core has no label, and is read as "
                'necrosis, a part of the core; if it is not, give it a label whose level is "cavity" or 0'
            )
        if kept > large:
            log.note(
                f"{self.source.key}: the tumour encloses a hole of {self.grid.describe_size(kept)}, which is read as "
                "free of visible tumour; if it is necrosis, label it"
            )


def _crop_to_labels(volume: Volume) -> Volume:
    """Return the part of an image around its labels, or a corner of one that has none."""
    if (labelled := volume.values != 0).any():
        return volume.part(bounding_window(labelled, RIM))
    return volume.part(tuple(slice(0, min(RIM, length)) for length in volume.grid.shape))


def _table(meaning: Meaning) -> Mapping[Label, Level]:
    if isinstance(meaning, float):
        return {1: meaning}
    return PRESETS[meaning] if isinstance(meaning, str) else meaning


def _mend(meaning: Meaning, unexplained: int) -> str:
    if unexplained > 8:
        return "so many come of interpolation, so resample label maps with nearest neighbours"
    if isinstance(meaning, float):
        return "a plain mask has one label, so give levels or labels"
    if isinstance(meaning, str):
        return f"{meaning} has {list(PRESETS[meaning])}, so correct labels"
    return 'add each to levels, with 0 for what is not tumour, or "cavity"'


def _from_channels(source: Source, count: int, meaning: Meaning, log: Log) -> Segmentation:
    """Read nested regions, as nnU-Net and MONAI write them, or one channel for each label."""
    volume = read(source, log, count)
    if volume.values.min() < -RINGING or (volume.values.max() > 1.3 and len(np.unique(volume.values)) > 2):
        raise InputError(
            f"{source}: has {count} channels that are no masks; give one label map, or channels of 0 and 1"
        )
    masks = list(cut_at_half(volume.values, source, log))
    if masks[0].mean() > 0.5 and np.all(np.sum(masks, axis=0, dtype=np.uint8)[masks[0]] == 1):
        log.note(f"{source.key}: its first channel is the background")
        masks = masks[1:]
    by_size = sorted(masks, key=np.count_nonzero, reverse=True)
    nested = len(masks) > 1 and all(
        inner.sum() * NEARLY_ALL <= (inner & outer).sum() for outer, inner in itertools.pairwise(by_size)
    )
    table = _table(meaning)
    if isinstance(meaning, float):
        return Segmentation(source, volume.grid, volume.grid, {1: np.any(masks, axis=0)}, table)
    if isinstance(meaning, str) and nested and len(masks) <= 3:
        log.note(f"{source.key}: its channels are nested regions, read as the whole tumour, its core and what enhances")
        regions: dict[Label, Array] = {
            "whole": by_size[0],
            "enhancing": by_size[-1],
            "necrosis": by_size[1] & ~by_size[-1],
        }
        levels: dict[Label, Level] = {"whole": FLAIR_LEVEL, "enhancing": ENHANCING_LEVEL, "necrosis": ENHANCING_LEVEL}
        return Segmentation(source, volume.grid, volume.grid, regions, levels, "necrosis")
    numbered = {number: mask for number, mask in enumerate(masks, start=1) if mask.any()}
    if isinstance(meaning, str) and len(masks) == len(table):  # a preset with a gap in its numbers
        numbered = {label: mask for label, mask in zip(table, masks) if isinstance(label, int)}
    overlapping = isinstance(meaning, str) and np.sum(masks, axis=0, dtype=np.uint8).max() > 1
    if overlapping or set(numbered) - set(table):
        raise InputError(
            f"{source}: the case does not explain its {len(masks)} channels; give levels by their numbers from 1, "
            "as in levels = { 1 = 0.8, 2 = 0.16 }, or merge them into one label map"
        )
    log.note(f"{source.key}: its channels are the labels {list(numbered)}")
    return Segmentation(
        source, volume.grid, volume.grid, dict(numbered.items()), table, NECROSIS if isinstance(meaning, str) else None
    )
