"""Judge whether a fit that reached a minimum can be right. If it cannot, it counts as not converged."""

from feglio.cases.case.schema import Case
from feglio.forecasts.summary import Summary
from feglio.pde.model.size import UNIT_VOLUMES, equivalent_radius

# A tail of the longest likely infiltration length, 5 mm, falls from the outline to 1% within 15 mm. A margin that lies
# farther out, and holds so many times the largest visible tumour, is no tail but a tumour flattened over the brain.
ABSURD_TAIL, ABSURD_MARGIN = 15.0, 4.0


def reject_absurd_fit(summary: Summary, case: Case) -> None:
    """Mark the summary as not converged if its volumes are absurd."""
    if (
        "mesh" in summary
        and "intervals" in summary
        and summary["converged"]
        and (cause := _find_absurdity(summary, case))
    ):
        summary |= {"converged": False, "failure": "ABSURD", "failure_cause": cause}


def _find_absurdity(summary: Summary, case: Case) -> str | None:
    """Return why a fit to drawn outlines cannot be right, though it reached a minimum."""
    if all(scan.segmentation is None for scan in case.scan) or not summary["intervals"]:
        return None
    dimension, unit = len(summary["mesh"]["shape"]), summary["volume_unit"]
    in_mm = UNIT_VOLUMES[dimension]
    mend = "check the outlines and the treatment" + ', or remove model.population = "none"' * ("course" not in summary)
    last = summary["scans"][-1]
    largest = max(scan["observed_volume"] for scan in summary["scans"])
    further = any(item["end"] >= last["day"] for item in summary.get("treatments", ()))
    for row in summary["volumes"]:
        largest = max(largest, row["visible"])
        tail = equivalent_radius(in_mm * row["margin"], dimension) - equivalent_radius(in_mm * largest, dimension)
        if row["margin"] > ABSURD_MARGIN * largest and tail > ABSURD_TAIL:
            return f"it puts over 1% in {row['margin']:.0f} {unit} on day {row['day']}, around {largest:.3g}; {mend}"
        if row["day"] > last["day"] and row["visible_high"] == 0 and last["observed_volume"] > 0 and not further:
            return f"it is sure that the tumour vanishes by day {row['day']}, with no further treatment; {mend}"
    return None
