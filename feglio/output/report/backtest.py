"""One page for a backtest: its scores beside the baselines, and whether its bands keep their promise."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from feglio.output.figures.axes import add_legend_above, embed_figure, new_figure
from feglio.output.figures.marks import BLUE, GREY, ORANGE
from feglio.output.figures.svg import embed_image
from feglio.output.figures.verdicts import group_scores, judge_backtest
from feglio.output.report import html
from feglio.output.results.patient_folders import name_folders

FORECASTS = (("last", "no change", ORANGE), ("uniform_growth", "uniform growth", GREY), ("visible", "feglio", BLUE))


def write(rows: Sequence[dict[str, Any]], summary: dict[str, Any], pictures: dict[str, bytes], folder: Path) -> None:
    """Write the page, each of its plots as a file, and the `pictures` of the patients' recurrences."""
    figures = {}
    if summary["calibration"]:
        titles = ("promised share of scans in the band", "share of scans found there")
        figures["calibration"] = _against_the_diagonal(summary["calibration"], *titles)
    if any("visible" in row for row in rows):
        figures["forecasts"] = _forecasts(rows, summary["volume_unit"])
    if summary["reliability"]:
        titles = ("chance of visible tumour", "share of voxels that showed tumour")
        figures["reliability"] = _against_the_diagonal(summary["reliability"], *titles)
    if summary["progression_reliability"]:
        figures["progression"] = _chances(summary["progression_reliability"])
    for patient, name in name_folders(list(pictures)).items():
        (folder / "recurrences").mkdir(exist_ok=True)
        (folder / "recurrences" / f"{name}.png").write_bytes(pictures[patient])
    html.write(
        "backtest.html",
        folder,
        result=summary,
        questions=group_scores(summary),
        verdicts=judge_backtest(summary),
        plots={name: embed_figure(figure, folder / f"{name}.svg") for name, figure in figures.items()},
        pictures={patient: embed_image("png", content) for patient, content in pictures.items()},
    )


def _against_the_diagonal(points: Sequence[dict[str, float]], across: str, up: str) -> Figure:
    figure, axes = new_figure(across, up, (4.4, 4))
    axes.plot([0, 1], [0, 1], color=GREY, linewidth=1)
    axes.plot(*([point[key] for point in points] for key in ("promised", "found")), "o-", color=BLUE, clip_on=False)
    axes.set(xlim=(0, 1), ylim=(0, 1))
    return figure


def _chances(classes: Sequence[dict[str, float]]) -> Figure:
    figure = _against_the_diagonal(classes, "chance of progression", "share whose scans showed it")
    for each in classes:
        place = (each["promised"], each["found"])
        figure.axes[0].annotate(str(each["forecasts"]), place, (5, -10), textcoords="offset points", size=8)
    return figure


def _forecasts(rows: Sequence[dict[str, Any]], unit: str) -> Figure:
    figure, axes = new_figure(f"measured volume ({unit})", f"forecast volume ({unit})", (4.4, 4))
    for key, label, colour in FORECASTS:
        pairs = [(max(row["true"], 0.1), max(row[key], 0.1)) for row in rows if key in row and "true" in row]
        axes.plot(*zip(*pairs), "o", color=colour, alpha=0.5, ms=3, label=label)
    axes.set(xscale="log", yscale="log")
    ends = (min(*axes.get_xlim(), *axes.get_ylim()), max(*axes.get_xlim(), *axes.get_ylim()))
    axes.plot(ends, ends, color=GREY, linewidth=1)
    add_legend_above(axes)
    return figure
