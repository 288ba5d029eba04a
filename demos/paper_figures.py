"""The paper's Figures 1, 3 and 4. Figure 2 is the L-curve that every fit of its formulation draws."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

import feglio
from targets import Target


def growth(target: Target) -> Figure:
    """Three slices through the target on each day."""
    figure = Figure((9, 9), layout="constrained")
    for row, (day, image) in zip(figure.subplots(3, 3), target.truth.items()):
        for axes, normal in zip(row, (2, 1, 0)):
            shown = _slice(axes, target, image.get_fdata(), normal, f"day {day}")
    figure.colorbar(shown, ax=figure.axes, shrink=0.5, label="concentration")
    return figure


def reconstruction(target: Target, result: feglio.Result, threshold: float) -> Figure:
    """The target with its visible outline, the reconstruction, and their difference."""
    figure = Figure((9, 9), layout="constrained")
    grid = figure.subplots(3, 3)
    for (top, middle, bottom), (day, image) in zip(grid.T, target.truth.items()):
        true = image.get_fdata()
        found = result.concentration(day).get_fdata()
        shown = _slice(top, target, true, 2, f"target, day {day}")
        top.contour(_cut(target, true, 2), [threshold], colors="cyan", linewidths=1)
        _slice(middle, target, found, 2, f"reconstruction: error {feglio.relative_error(found, true):.1%}")
        difference = _slice(bottom, target, np.abs(found - true), 2, "difference", 0.05)
    figure.colorbar(shown, ax=grid[:2], shrink=0.6, label="concentration")
    figure.colorbar(difference, ax=grid[2], shrink=0.9)
    return figure


def _cut(target: Target, values: Any, normal: int) -> Any:
    first = next(iter(target.truth.values())).get_fdata()
    return np.take(values, int(np.moveaxis(first, normal, 0).sum(axis=(1, 2)).argmax()), normal).T


def _slice(axes: Any, target: Target, values: Any, normal: int, title: str, highest: float = 1.0) -> Any:
    anatomy = target.anatomy["wm"].get_fdata() + 0.55 * target.anatomy["gm"].get_fdata()
    axes.imshow(_cut(target, anatomy, normal), cmap="gray", vmin=0, vmax=1.5, origin="lower")
    cut = _cut(target, values, normal)
    axes.set(title=title, xticks=[], yticks=[])
    opacity = np.clip(2 * np.sqrt(cut.clip(0) / highest), 0, 1)
    return axes.imshow(cut, cmap="inferno", vmin=0, vmax=highest, alpha=opacity, origin="lower")
