"""The outcome of a run, as Python sees it and as a folder stores it."""

import json
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from feglio.errors import InputError
from feglio.forecasts.names import DOSE, STRUCTURE_SET, map_name
from feglio.forecasts.summary import Summary
from feglio.output.figures.notebook import show_result
from feglio.output.results.folder import finish_move
from feglio.output.results.formats import FORMAT, upgrade_model
from feglio.output.results.ownership import STORED_CASE, SUMMARY, write_index

MODEL = "model.json"
ENDING = ".nii.gz"


@dataclass(frozen=True)
class StoredRun:
    """What a later run needs of a result, beside its summary."""

    model: dict[str, Any] | None
    """The contents of model.json. A simulation has none."""
    case: Any
    """The `Case`, or the path of the stored one."""
    structure_set: bytes | None
    dose: bytes | None = None


class Result:
    """A result holds the numbers and the maps of one patient.

    `simulate`, `fit`, `forecast`, `demo` and `load` return one, and it shows itself in a notebook.
    """

    def __init__(
        self,
        summary: Summary,
        maps: Mapping[str, Callable[[], Any]],
        model: dict[str, Any] | None,
        case: Any,
        structure_set: bytes | None = None,
        dose: bytes | None = None,
    ) -> None:
        self.summary = summary
        """The contents of result.json."""
        self._maps = maps
        self._basis = StoredRun(model, case, structure_set, dose)

    @property
    def parameters(self) -> dict[str, float]:
        """Return the rates by their case keys, in mm, days and Gy. One scan alone, with no speed given, has none."""
        return dict(self.summary["parameters"])

    @property
    def intervals(self) -> dict[str, tuple[float, float]]:
        """Return the 90% interval of each estimated parameter."""
        return {name: (low, high) for name, (low, high) in self.summary.get("intervals", {}).items()}

    @property
    def converged(self) -> bool:
        """Tell whether the fit reached a minimum. If not, the result is its last iterate."""
        return bool(self.summary["converged"])

    @property
    def warnings(self) -> list[str]:
        """Return what deserves a second look, a line each."""
        return list(self.summary["warnings"])

    @property
    def days(self) -> list[float]:
        """Return the days that have maps, in order. For sizes alone, those of the scans and the forecast."""
        return list(self.summary["days"])

    @property
    def maps(self) -> list[str]:
        """Return the names that `image` takes: those of the NIfTI files, without their ending."""
        return sorted(self._maps)

    def image(self, name: str) -> Any:
        """Return a map on the first scan's grid, or on that which `output.grid` names.

        Parameters
        ----------
        name : str
            One of `maps`.

        Returns
        -------
        nibabel image
            The map. docs/outputs.md says what each means.

        Raises
        ------
        InputError
            If the result has no such map.

        Examples
        --------
        >>> float(result.image("risk").get_fdata().min())
        0.0
        """
        if name not in self._maps:
            has = (
                f"it has {', '.join(self.maps)}"
                if self._maps
                else "sizes alone give none, so add a scan with an outline"
            )
            raise InputError(f"the result has no map {name}; {has}")
        return self._maps[name]()

    def concentration(self, day: float) -> Any:
        """Return one day's map of the tumour.

        Parameters
        ----------
        day : float
            One of `days`.

        Returns
        -------
        nibabel image
            The tumour cells as a share of the tissue's capacity, from 0 to 1.

        Raises
        ------
        InputError
            If the result has no map of that day.

        Examples
        --------
        >>> bool(result.concentration(0).get_fdata().max() > 0.16)
        True
        """
        return self.image(map_name("concentration", day))

    def plot_course(self, ax: Any = None) -> Any:
        """Draw the volume against time, with the scans, the treatment and the 90% band.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, pyplot makes a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes. Their time is in dates if the scans have dates, and else in days.

        Examples
        --------
        >>> from matplotlib.figure import Figure
        >>> result.plot_course(Figure().subplots()).get_xlabel()
        'time (days)'
        """
        from feglio.output.figures.axes import draw_chart
        from feglio.output.figures.course import plot_volume

        ax = _new_axes(1)[0] if ax is None else ax
        draw_chart(ax, plot_volume(self.summary))
        return ax

    def plot_slices(self, axes: Any = None, day: float | None = None, *, background: Any = None) -> list[Any]:
        """Draw slices through the concentration, with the visible outline in white and that of 1% in green.

        Parameters
        ----------
        axes : matplotlib.axes.Axes or a sequence of up to three, optional
            Where to draw the axial, the coronal and the sagittal slice. By default, pyplot makes a new figure.
        day : float, optional
            One of `days`. By default it is the last.
        background : nibabel image, optional
            An MRI in the first scan's space. By default, the brain's silhouette lies behind the tumour.

        Returns
        -------
        list of matplotlib.axes.Axes
            The axes that were drawn on, whose unit is the mm.

        Raises
        ------
        InputError
            If the result has no map of that day.

        Examples
        --------
        >>> from matplotlib.figure import Figure
        >>> (axial,) = result.plot_slices(Figure().subplots())
        >>> axial.get_xlabel()
        'left to right (mm)'
        """
        from feglio.output.figures.maps import draw_slices, slice_planes

        image = self.concentration(self.days[-1] if day is None else day)
        views = len(slice_planes(image.shape))
        axes = list(np.ravel(_new_axes(views) if axes is None else axes))[:views]
        level = min(
            next(scan for scan in self.summary["scans"][::-1] if scan["outlines"])["outlines"],
            key=lambda row: row["level"],
        )
        silhouette = self.image("risk") if background is None and "risk" in self._maps else None
        draw_slices(axes, image, level["level"], silhouette or background, is_mask=background is None)
        return axes

    def _repr_html_(self) -> str:
        return show_result(self.summary)

    def __repr__(self) -> str:
        return f"Result(parameters={self.parameters}, days={self.days}, converged={self.converged})"


def _new_axes(count: int) -> Any:
    from matplotlib import pyplot

    return pyplot.subplots(1, count, squeeze=False, figsize=(3.7 + 2.7 * count, 4), layout="constrained")[1][0]


def stored_run_of(result: Result) -> StoredRun:
    """Return what a later run needs of a result, which is no part of the public class."""
    return result._basis


def write_result(result: Result, folder: Path, packed_maps: Mapping[str, bytes]) -> None:
    """Write the maps, by their names, and the fit. The summary comes last, and lists all that the folder holds."""
    for name, packed in packed_maps.items():
        (folder / f"{name}{ENDING}").write_bytes(packed)
    basis = stored_run_of(result)
    for name, content in ((STRUCTURE_SET, basis.structure_set), (DOSE, basis.dose)):
        if content is not None:
            (folder / name).write_bytes(content)
    if basis.model is not None:
        (folder / MODEL).write_text(json.dumps(basis.model))
    write_index(result.summary, folder)


def load(folder: str | os.PathLike[str]) -> Result:
    """Open a result folder of this release, or of any earlier one.

    Parameters
    ----------
    folder : path
        A folder that `fit`, `simulate` or `forecast` wrote.

    Returns
    -------
    Result
        The result. Its maps are read when they are asked for.

    Raises
    ------
    InputError
        If the folder is no whole result, or a later release wrote it.

    Examples
    --------
    >>> scans = [{"day": 0, "volume": 20}, {"day": 365, "volume": 25}]
    >>> _ = feglio.fit({"scan": scans}, "result", overwrite=True)
    >>> feglio.load("result").days
    [0, 365]
    """
    folder = Path(os.path.expanduser(folder)).absolute()
    finish_move(folder)
    try:
        summary = json.loads((folder / SUMMARY).read_text(encoding="utf-8"))
        if not 1 <= summary["format"] <= FORMAT:
            raise InputError(f"{folder / SUMMARY}: has format {summary['format']}, newer than {FORMAT}; upgrade feglio")
        if lost := [
            name
            for name in summary["files"]
            if name.endswith(ENDING) and "/" not in name and not (folder / name).exists()
        ]:
            raise InputError(f"{folder}: {lost[0]} is missing; restore the whole folder")
        model = None
        if MODEL in summary["files"]:
            model = upgrade_model(json.loads((folder / MODEL).read_text()), summary["format"])
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{folder}: is no whole result ({error}); name a folder that feglio wrote") from None
    names = (name for name in summary["files"] if name.endswith(ENDING) and "/" not in name)
    maps = {name.removesuffix(ENDING): partial(nib.load, folder / name) for name in names}
    kept = STRUCTURE_SET in summary["files"] and (folder / STRUCTURE_SET).exists()  # it may be removed before sharing
    return Result(summary, maps, model, folder / STORED_CASE, (folder / STRUCTURE_SET).read_bytes() if kept else None)
