"""The tables of a case other than treatments, each with the rules among its own keys."""

import math
import os
from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from feglio.cases.case.base import Attached, Dated, Table
from feglio.cases.case.treatments import HIGHEST_DOSE, LEAST_FRACTION
from feglio.cases.case.values import (
    AnyCase,
    Count,
    Date,
    Day,
    Image,
    Label,
    Level,
    Matrix,
    NonNegative,
    Number,
    OneOrMany,
    PopulationChoice,
    Positive,
    Share,
    SwitchOrImage,
    Transform,
    locate_file,
)
from feglio.images.clinic.kinds import is_dicom, split_choice
from feglio.images.imaging.volume import Source
from feglio.pde.model.medium import PENALTY
from feglio.pde.model.rates import (
    CLEARANCE_TIME,
    RANGES,
)

WHOLE_BRAIN = 1500.0  # mL
WIDEST_HEAD = 220.0  # mm
HIGHEST_PRESSURE = 20.0  # kPa: ten times the modulus of tissue
SIZE_KEYS = ("day", "date", "volume", "diameter", "held_out")  # all that a scan may have if it is a size


class TissueLabels(Table):
    """This table names the labels of each tissue in a label map."""

    white: Annotated[list[int], OneOrMany]
    grey: Annotated[list[int], OneOrMany] = Field(default_factory=list)

    @model_validator(mode="after")
    def _apart(self) -> Self:
        if both := set(self.white) & set(self.grey):
            raise ValueError(f"label {min(both)} is both white and grey; keep it in one")
        return self


class Anatomy(Attached):
    """[anatomy]: where white and grey matter are."""

    white_matter: Image = None
    grey_matter: Image = None
    label_map: Image = None
    labels: Annotated[Literal["fast", "freesurfer"] | TissueLabels | None, AnyCase] = None
    atlas: Annotated[Literal["icbm152"] | None, AnyCase] = None
    space: Annotated[Literal["icbm152", "sri24"] | None, AnyCase] = None
    transform: Matrix | None = None
    image: Image = None
    walls: SwitchOrImage = None

    @property
    def knows_its_parts(self) -> bool:
        """Tell whether the anatomy says where the hemispheres and the hindbrain lie. Then it has walls by default."""
        return bool(self.atlas) or self.image is not None or self.labels == "freesurfer"

    @property
    def has_walls(self) -> bool:
        return self.knows_its_parts if self.walls is None else self.walls is not False

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if self.given("grey_matter"):
            self.require("grey_matter", "white_matter")
        kind = self.one_of("white_matter", "label_map", "atlas", "image")
        if kind in ("atlas", "image") and "walls" in self.given_images:
            raise ValueError(f"walls: a map does not go with {kind}, which brings its own; give true or false")
        if kind not in ("atlas", "image") and not self.given(
            partner := "labels" if kind == "label_map" else "grey_matter"
        ):
            raise ValueError(
                f"{kind} needs {partner}, which is missing; add it. "
                "A brain mask alone is a label_map with labels = { white = [1] }"
            )
        if kind != "label_map":
            self.refuse(kind, "labels")
        self.refuse(kind, *(["scan"] if kind == "atlas" else ["space", "transform"]))
        return self


class Dti(Attached):
    """[dti]: the water tensors, and how they become the fibre tensor T."""

    tensor: Image = None
    eigen: Image = None
    convention: Annotated[Literal["fsl", "mrtrix", "ants", "dipy"] | None, AnyCase] = None
    frame: Annotated[Literal["fsl", "voxel", "world"] | None, AnyCase] = None
    flip: Annotated[Literal["x", "y", "z"] | None, AnyCase] = None
    weighting: Annotated[Literal["fa", "principal", "jbabdi", "von-mises"], AnyCase] = "fa"

    @model_validator(mode="after")
    def _convention_named(self) -> Self:
        if self.one_of("tensor", "eigen") == "tensor" and self.convention is None:
            raise ValueError(
                "convention is missing, and a header does not tell the tools apart; "
                'add convention = "fsl", "mrtrix", "ants" or "dipy"'
            )
        if self.eigen is not None and (self.convention not in (None, "fsl") or hasattr(self.eigen, "affine")):
            raise ValueError("eigen is the path prefix of FSL's _L1 to _V3 files; for anything else give a tensor")
        return self


class Registration(Table):
    """[registration]: what is to be moved onto the first scan's image."""

    scans: bool = False
    atlas: bool = False


class ModelTable(Table):
    """[model]: the rates that are given, in mm, days and Gy. Only `front_speed` is in mm a year."""

    proliferation: NonNegative | None = None
    white_diffusivity: NonNegative | None = None
    white_grey_ratio: Positive = 5.0  # the paper's, after Swanson et al. (2002)
    fibre_diffusivity: NonNegative | None = None
    isotropic_diffusivity: NonNegative | None = None
    radiosensitivity: NonNegative | None = None
    chemosensitivity: NonNegative | None = None
    clearance_time: NonNegative | None = None
    alpha_beta: Positive | None = None
    front_speed: Annotated[Positive, Field(ge=0.05, le=500)] | None = None
    population: PopulationChoice = None

    @field_validator(*RANGES)
    @classmethod
    def _in_days_and_mm(cls, rate: float, info: Any) -> float:
        limits = RANGES[info.field_name]
        if rate > limits.highest and info.field_name != CLEARANCE_TIME:
            raise ValueError(f"{rate:g} is beyond any glioma; give it in {limits.unit}, at most {limits.highest:g}")
        return rate


type RateName = Literal[
    "proliferation",
    "white_diffusivity",
    "fibre_diffusivity",
    "isotropic_diffusivity",
    "radiosensitivity",
    "chemosensitivity",
    "clearance_time",
]


class FitTable(Table):
    """[fit]: what is estimated, and by which method."""

    estimate: Annotated[list[Annotated[RateName, AnyCase]] | None, OneOrMany] = None
    formulation: Annotated[Literal["default", "paper"], AnyCase] = "default"
    regularisation: Annotated[Positive | Literal["l-curve"] | None, AnyCase] = None
    basis_spacing: Positive | None = None
    uniform_proliferation: bool = False
    outline_error: Positive = 1.0  # mm: one voxel of a usual MRI
    outline_correlation: Positive = 5.0  # mm: one thick slice, which is outlined as a whole
    hessian: Annotated[Literal["gauss-newton", "newton"], AnyCase] = "gauss-newton"
    step: Annotated[Literal["joint", "schur"], AnyCase] = "joint"
    preconditioner: Annotated[Literal["coarse", "mean-diffusivity", "none"], AnyCase] = "coarse"
    warm_start: bool = True


class MeshTable(Table):
    """[mesh]: the discretisation, in mm and days."""

    method: Annotated[Literal["fem", "spectral"], AnyCase] = "fem"
    operator: Annotated[Literal["stencil", "assembled"], AnyCase] = "stencil"
    resolution: Annotated[Positive, Field(le=20)] | None = None
    box: tuple[tuple[Number, Number, Number], tuple[Number, Number, Number]] | None = None
    time_step: Positive | None = None
    penalty: Annotated[Number, Field(ge=1e-20, lt=1)] = PENALTY


class MassEffectTable(Table):
    """[mass_effect]: the tumour pushes the brain, with a pressure in kPa."""

    pressure: NonNegative | None = None

    @field_validator("pressure")
    @classmethod
    def _in_kilopascals(cls, pressure: float | None) -> float | None:
        if pressure and pressure > HIGHEST_PRESSURE:
            raise ValueError(
                f"{pressure:g} kPa would crush the brain; give it in kPa, where 2 is typical, and not in Pa"
            )
        return pressure


class ScanEntry(Dated):
    """[[scan]]: what was seen of the tumour on one day."""

    concentration: Image = None
    visible: Image = None
    segmentation: Image = None
    levels: Annotated[dict[Label, Level], Field(min_length=1)] | None = None
    labels: Annotated[Literal["brats2021", "brats2023", "brats2024"] | None, AnyCase] = None
    adc: Image = None
    mask: Image = None
    adc_water: Annotated[Positive, Field(lt=0.01)] | None = None
    adc_min: Annotated[Positive, Field(lt=0.01)] | None = None
    threshold: Annotated[NonNegative, Field(lt=1)] | None = None
    keep_specks: bool | None = None
    pet: Image = None
    held_out: bool | None = None
    image: Image = None
    transform: Transform = None
    volume: Number | None = None
    diameter: Annotated[list[Number] | None, OneOrMany] = None

    @property
    def size(self) -> float | None:
        """Return the volume in mL, if the scan is a size and no image."""
        if self.diameter is None:
            return self.volume
        return math.prod(self.diameter) ** (3 // len(self.diameter)) / 2000

    @property
    def is_undated(self) -> bool:
        """Tell whether it is a held-out image with no day, which scores the targets and the risk alone."""
        return bool(self.held_out) and self.size is None and not self.given("day", "date")

    @property
    def may_show_a_cavity(self) -> bool:
        return self.labels == "brats2024" or "cavity" in (self.levels or {}).values()

    @property
    def size_key(self) -> str:
        """Return the key that holds the size."""
        return "volume" if self.diameter is None else "diameter"

    @field_validator("volume")
    @classmethod
    def _in_millilitres(cls, volume: float) -> float:
        if volume < 0:
            raise ValueError(f"{volume:g} is negative; give the visible tumour in mL, or 0 where none was seen")
        if volume > WHOLE_BRAIN:
            raise ValueError(
                f"{volume:g} mL is more than a head holds; give it in mL, which is {volume / 1000:g} if that is mm3"
            )
        return volume

    @field_validator("diameter")
    @classmethod
    def _in_millimetres(cls, diameters: list[float]) -> list[float]:
        if len(diameters) not in (1, 3):
            raise ValueError(f"has {len(diameters)} numbers; give the mean diameter, or three across each other")
        if min(diameters) < 0:
            raise ValueError(f"{min(diameters):g} is negative; give it in mm, or 0 where no tumour was seen")
        if max(diameters) > WIDEST_HEAD or math.prod(diameters) ** (3 // len(diameters)) / 2000 > WHOLE_BRAIN:
            raise ValueError(f"{max(diameters):g} mm makes a tumour that no head holds; give it in mm")
        return diameters

    @model_validator(mode="before")
    @classmethod
    def _dated_by_dicom(cls, table: Any, info: ValidationInfo) -> Any:
        if not isinstance(table, dict) or any(table.get(key) is not None for key in ("day", "date")):
            return table
        paths = {key: table.get(key) for key in ("image", "segmentation", "adc")}
        found = {
            key: split_choice(locate_file(path, info))
            for key, path in paths.items()
            if isinstance(path, str | os.PathLike)
        }
        sources = {key: Source(key, path) for key, (path, _) in found.items() if is_dicom(path)}
        for key, source in sources.items():
            from feglio.images.clinic.dicom_folder import date_of_a_scan

            return table | {"date": date_of_a_scan(source, found[key][1], sources.get("segmentation"))}
        return table

    @field_validator("levels", mode="before")
    @classmethod
    def _names_are_whole(cls, levels: Any) -> Any:
        for name, level in levels.items() if isinstance(levels, dict) else ():
            if isinstance(level, dict) and level:  # as TOML reads a dot in a bare key
                whole = f"{name}.{next(iter(level))}"
                raise ValueError(f'the name {whole} holds a dot; put it in quotes, as in {{ "{whole}" = 0.16 }}')
        return levels

    @field_validator("levels")
    @classmethod
    def _some_tumour(cls, levels: dict[Any, Any]) -> dict[Any, Any]:
        if levels.get(0):
            raise ValueError(
                "label 0 is the background, and cannot be tumour or a cavity; give those labels of their own"
            )
        if not any(levels.values()):
            raise ValueError("no label is tumour; give one its lowest concentration, as in { 2 = 0.16 }")
        return levels

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if not self.is_undated:
            self.one_of("day", "date")
        if self.size is not None:
            self.one_of("volume", "diameter")
            if outlines := self.given("segmentation", "concentration", "adc"):
                raise ValueError(
                    f"has both {self.size_key} and {outlines[0]}, whose outline has a size of its own; keep one of them"
                )
            self.refuse(self.size_key, *(key for key in type(self).model_fields if key not in SIZE_KEYS))
            return self
        if not self.given("concentration", "segmentation", "adc"):
            self.one_of("concentration", "segmentation", "adc", "volume", "diameter")
        with_core = len(self.given("segmentation", "adc")) == 2 and self.concentration is None
        kind = "segmentation" if with_core else self.one_of("concentration", "segmentation", "adc")
        own = {
            "concentration": ["visible"],
            "segmentation": ["levels", "labels", *["adc_water", "adc_min"] * with_core],
            "adc": ["mask", *["adc_water", "adc_min"] * (not with_core)],
        }
        self.refuse(kind, *(key for other, keys in own.items() if other != kind for key in keys))
        if kind == "segmentation":
            self.one_of("levels", "labels", "threshold")
        if kind == "adc" and self.mask is None:
            raise ValueError("adc needs a segmentation, in whose core it is read, or a mask; add one")
        if self.visible is not None:
            self.require("visible", "threshold")
        if self.threshold == 0 and self.given("segmentation", "adc", "visible"):
            raise ValueError("threshold is 0, but an outline stands for a concentration above 0; give that, as in 0.16")
        return self


class ForecastTable(Table):
    """[forecast]: further days to make maps for."""

    days: Annotated[list[Day], OneOrMany] = Field(default_factory=list)
    dates: Annotated[list[Date], OneOrMany] = Field(default_factory=list)
    after: Annotated[list[Annotated[Day, Field(gt=0)]] | None, OneOrMany] = None


class MarginsTable(Table):
    """[margins]: how the targets are drawn, in mm."""

    width: Positive = 15.0  # mm: what ESTRO and EANO advise for a glioblastoma
    coverage: Share = 0.95
    around: Annotated[Literal["visible", "core"], AnyCase] = "visible"
    barriers: bool = False
    isoline: Annotated[Positive, Field(lt=1)] | None = None


class Organ(Attached):
    """[[organ]]: a structure that the targets spare, or whose overlap with them is only reported."""

    name: Annotated[str, Field(min_length=1, max_length=100)]
    mask: Image
    spare: bool = True
    label: Annotated[list[int] | None, OneOrMany, Field(min_length=1)] = None
    margin: Annotated[NonNegative, Field(le=50)] | None = None
    highest_dose: Annotated[NonNegative, Field(le=HIGHEST_DOSE)] | None = None


class Prescription(Table):
    """[prescription]: the standard plan whose integral dose is to be spent where it leaves the fewest cells, in Gy."""

    dose: Positive
    fractions: Annotated[Count, Field(le=200)]
    highest: Positive | None = None

    @model_validator(mode="after")
    def _in_gray(self) -> Self:
        for key, dose in ((key, getattr(self, key)) for key in self.given("dose", "highest")):
            if dose > HIGHEST_DOSE:
                raise ValueError(f"{key} {dose:g} looks like cGy; give it in Gy, as {dose / 100:g}")
        if self.dose / self.fractions < LEAST_FRACTION:
            raise ValueError(f"dose {self.dose:g} looks like one fraction's; give the whole course's Gy")
        if self.highest is not None and self.highest < self.dose:
            raise ValueError(
                f"highest is {self.highest:g} Gy, and visible tumour gets the dose of {self.dose:g}; raise it"
            )
        return self


class OutputTable(Table):
    """[output]: the optional files."""

    paraview: bool = False
    rtstruct: bool = False
    grid: Annotated[Literal["first", "last"] | None, AnyCase] = None
