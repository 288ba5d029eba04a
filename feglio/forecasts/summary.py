"""The form of result.json, which docs/outputs.md describes. A key is absent where it does not apply."""

from typing import Any, NotRequired, TypedDict


class OutlineRow(TypedDict):
    level: float
    observed_volume: float
    model_volume: float
    dice: float
    dice_expected: NotRequired[float]


class ScanRow(TypedDict):
    day: float
    observed_volume: float
    outlines: list[OutlineRow]
    date: NotRequired[str]
    pet: NotRequired[dict[str, float]]


class TreatmentRow(TypedDict):
    kind: str
    start: float
    end: float
    text: str


class MeshRow(TypedDict):
    shape: list[int]
    spacing: list[float]
    steps: list[int]
    ranks: int


class CourseRow(TypedDict):
    population: dict[str, float]
    steady: bool
    chance_of_transformation: NotRequired[float]
    traits: dict[str, dict[str, Any]]


class Summary(TypedDict, total=False):
    """Each step of a run makes a part of one, and the parts are merged."""

    format: int
    # The rates.
    parameters: dict[str, float]
    intervals: dict[str, list[float]]
    correlations: dict[str, dict[str, float]]
    undetermined: list[str]
    from_prior: list[str]
    implied: list[str]
    front: dict[str, dict[str, Any]]
    speeds: dict[str, dict[str, Any]]
    length_from_prior: float
    # The tumour.
    days: list[float]
    volume_unit: str
    volumes: list[dict[str, float]]
    volume_curve: dict[str, list[float]]
    course: CourseRow
    scans: list[ScanRow]
    held_out: list[dict[str, Any]]
    treatments: list[TreatmentRow]
    response: dict[str, Any]
    no_further_treatment: "Summary"
    margins: dict[str, Any]
    doses: list[dict[str, Any]]
    prescription: dict[str, Any]
    mass_effect: dict[str, Any]
    truth: dict[str, Any]
    # How the fit went.
    converged: bool
    failure: str | None
    failure_cause: str | None
    origin: str
    noise: list[float | None]
    regularisation: float
    l_curve: list[dict[str, float]]
    counts: dict[str, int]
    history: list[dict[str, Any]]
    # The run.
    registration: list[dict[str, Any]]
    frames: dict[str, list[str]]
    filled_voxels: int
    mesh: MeshRow
    seconds: dict[str, float]
    notes: list[str]
    warnings: list[str]
    inputs: list[dict[str, str]]
    settings: dict[str, Any]
    petsc_options: dict[str, str]
    versions: dict[str, str]
    files: list[str]
    sha256: dict[str, str]
