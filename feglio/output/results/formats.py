"""The formats of a result folder, and the way from each earlier one to the present."""

from typing import Any

FORMAT = 3


def upgrade_model(model: dict[str, Any], stored_format: int) -> dict[str, Any]:
    """Return the contents of model.json in the present format, which forecast as they did in their own."""
    # Before format 3 no model had a "course", and one without it gives its own sizes to this day.
    if stored_format == 1:
        # It grew seeds or summed Gaussians, on an uncorrected mesh, and no scan corrected its course.
        unknowns = dict(model["unknowns"])
        radii = unknowns.pop("radii")
        dimension = unknowns.pop("dimension")
        unknowns["origin"] = (
            {"kind": "seeds", "radii": radii, "dimension": dimension} if radii else {"kind": "gaussians"}
        )
        unknowns["fields"] = {name: basis | {"by_tissue": False} for name, basis in unknowns["fields"].items()}
        checkpoint = {"fingerprint": model["checkpoint"]["fingerprint"]}
        model = model | {"unknowns": unknowns, "front": None, "error": None, "checkpoint": checkpoint}
    if "course" in model and "may_be_steady" not in model["course"]:
        # Sizes alone were never taken for steady. A fit to several outlines stood for a steady tumour.
        is_fitted = len(model.get("selection", {}).get("days", ())) > 1
        model = model | {"course": model["course"] | {"may_be_steady": is_fitted}}
    # The first releases knew no cells around a cavity on the first scan. Format 3's maps are corrected.
    return {"lines_its_cavity": stored_format >= 3} | model
