"""The sections of a recipe. docs/recipe.md describes every key."""

import glob
import logging
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    ConfigDict,
    Field,
    PrivateAttr,
    ValidationInfo,
    field_validator,
    model_validator,
)

from deepesd.days import MOST_MISSING_DAYS, Period
from deepesd.errors import InputError, RecipeError
from deepesd.publish.names import version_named
from deepesd.publish.profiles import CORDEX
from deepesd.recipe.values import (
    Channel,
    Folder,
    Folds,
    Id,
    Latitude,
    Location,
    Longitude,
    Queries,
    Span,
    Spans,
    StorageOptions,
    distinct,
    folder_for,
    listed,
    location,
    typed,
)
from deepesd.targets import RAIN_RATE, SIGNALS, SignalKind
from deepesd.training.cligan.settings import ALL_TERMS, LossTerm
from deepesd.training.settings import Network, RecipeSection

if TYPE_CHECKING:
    from intake_esm import esm_datastore

log = logging.getLogger(__name__)

EVERY = "*"
Shift = Annotated[int, Field(ge=-31, le=31)]

Choices = Annotated[tuple[Any, ...], BeforeValidator(listed), Field(min_length=1)]
Seed = Annotated[int, Field(ge=0, lt=2**63)]


class Source(RecipeSection):
    files: Annotated[tuple[Location, ...], BeforeValidator(listed)] = ()
    catalog: Location | None = None
    select: Queries = ()
    columns: dict[str, str] = Field(default_factory=dict)
    variable: str | None = None
    units: str | None = None
    stations: Location | None = None
    shift: Shift = 0
    accumulation: str | None = None
    storage_options: StorageOptions = Field(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def _accept_bare_files(cls, given: Any) -> Any:
        return {"files": given} if isinstance(given, str | list | tuple) else given

    @field_validator("accumulation")
    @classmethod
    def _is_known_window(cls, given: str | None) -> str | None:
        from deepesd.read.accumulation import stated_window

        try:
            if given is not None:
                stated_window(given)
        except InputError as error:
            raise ValueError(str(error)) from error
        return given

    @model_validator(mode="after")
    def _has_one_origin(self) -> Self:
        if bool(self.files) == bool(self.catalog) or (self.files and (self.select or self.columns)):
            raise ValueError("give either `files`, or `catalog` with its `select`")
        return self


def _by_variable(given: Any) -> Any:
    per_variable = isinstance(given, dict) and not set(given) & set(Source.model_fields)
    return given if per_variable else {EVERY: given}


Sources = Annotated[dict[Literal["*"] | Channel, Source], BeforeValidator(_by_variable)]


_FINEST_STEP = 0.0005  # degrees
_MOST_YEARS = 2000  # of an experiment


class Box(RecipeSection):
    lon: tuple[Longitude, Longitude] | None = None
    lat: tuple[Latitude, Latitude] | None = None
    step: float | None = Field(None, gt=0, le=90)

    @field_validator("lat")
    @classmethod
    def _south_first(cls, lat: tuple[float, float] | None) -> tuple[float, float] | None:
        return lat and (min(lat), max(lat))

    @field_validator("step")
    @classmethod
    def _not_too_fine(cls, step: float | None) -> float | None:
        if step and step < _FINEST_STEP:
            raise ValueError(f"{step:g} degrees is {step * 111_000:.2g} m, and the finest step is {_FINEST_STEP}")
        return step


class PredictorGrid(Box):
    lon: tuple[Longitude, Longitude]
    lat: tuple[Latitude, Latitude]


class Target(Box):
    mask: Location | None = None
    min_coverage: float = Field(0.8, gt=0, le=1)
    # Left out of dumps, so that models from before this key stay up to date.
    exclude: Annotated[tuple[str, ...], BeforeValidator(listed)] = Field((), exclude=True)


class PredictorSection(RecipeSection):
    variables: Annotated[tuple[Channel, ...], BeforeValidator(listed), AfterValidator(distinct)] = ()
    reanalysis: Sources = Field(default_factory=dict)
    grid: PredictorGrid | None = None
    regrid: str = "nearest"
    context_days: Annotated[tuple[Shift, ...], BeforeValidator(listed), AfterValidator(distinct)] = Field(
        (0,), min_length=1
    )
    max_filled: float = Field(0.3, ge=0, lt=1)

    @field_validator("regrid", mode="before")
    @classmethod
    def _method_or_file(cls, given: Any, info: ValidationInfo) -> str:
        if re.fullmatch(r"(xesmf-)?(nearest|bilinear|conservative)", str(given).lower()):
            return str(given).lower()
        if str(given).endswith(".nc"):
            return location(given, info)
        raise ValueError(
            f"{given!r} is not nearest, bilinear or conservative, one of them after xesmf-, or a weight file (.nc)"
        )


class Periods(RecipeSection):
    train: Spans | None = None
    test: Spans | None = None
    reference: Span | None = None
    folds: Folds | None = None

    @property
    def reference_or_default(self) -> Period | None:
        """By default the training period, or the first of several."""
        return self.reference or (self.train.parts[0] if self.train else None)


class ModelSection(Network):
    sampling: Literal["deterministic", "stochastic-amount", "stochastic", "coherent", "weather"] | None = None
    realizations: int = Field(1, ge=1, le=1000)
    method_id: Id = "DeepESD"
    path: Folder | None = None
    signal: Literal["network", "anchored", "driver", "quantile-delta"] = "network"
    calibration: Literal["basic", "full"] = Field("basic", exclude=True)  # so that older fingerprints hold
    rain_rate: float = Field(RAIN_RATE, ge=-20, le=20)

    @property
    def signal_kind(self) -> SignalKind:
        return SIGNALS[self.signal]


class Harmonization(RecipeSection):
    method: Literal["mean-variance", "mean", "own-statistics", "none"] = "mean-variance"
    breaks: Annotated[tuple[Annotated[int, Field(ge=1, le=9999)], ...], BeforeValidator(listed)] = (2041, 2071)
    window: int | None = Field(None, ge=3, le=200)

    @model_validator(mode="after")
    def _notes_unused_breaks(self) -> Self:
        if self.window and "breaks" in self.model_fields_set:
            log.warning("harmonization.breaks is not used, as harmonization.window takes its place")
        return self


class Catalog(RecipeSection):
    path: Location
    columns: dict[str, str] = Field(default_factory=dict)
    storage_options: StorageOptions = Field(default_factory=dict)
    _datastore: "esm_datastore | None" = PrivateAttr(None)

    @model_validator(mode="before")
    @classmethod
    def _accept_bare_path(cls, given: Any) -> Any:
        return given if isinstance(given, dict) else {"path": given}

    @classmethod
    def of(cls, datastore: "esm_datastore") -> "Catalog":
        """One that is open already, and so has no path."""
        catalog = cls.model_construct(path="")
        catalog._datastore = datastore
        return catalog

    @property
    def datastore(self) -> "esm_datastore | None":
        return self._datastore


class Correction(RecipeSection):
    files: str  # a glob over names, whole paths, or paths from the recipe's folder
    units: str | None = None
    shift: Shift = 0
    _folder: Path = PrivateAttr(default_factory=Path.cwd)

    @model_validator(mode="wrap")
    @classmethod
    def _remember_folder(cls, given: Any, handler: Callable[[Any], Self], info: ValidationInfo) -> Self:
        correction = handler(given)
        if isinstance(given, dict):
            correction._folder = folder_for(given["files"], info)
        return correction

    @property
    def from_recipe(self) -> str:
        """`files` as a glob over whole paths."""
        return os.path.normpath(Path(glob.escape(str(self._folder))) / Path(self.files).expanduser())


class Ensemble(RecipeSection):
    catalogs: Annotated[tuple[Catalog, ...], BeforeValidator(listed)] = Field((), min_length=1)
    select: Queries = ()
    experiments: dict[Id, Span] = Field(min_length=1)
    mix_versions: bool = False
    max_missing_days: int = Field(0, ge=0, le=MOST_MISSING_DAYS)
    parents: dict[Id, Id] = Field(default_factory=dict)
    corrections: Annotated[tuple[Correction, ...], BeforeValidator(listed)] = ()

    @field_validator("experiments")
    @classmethod
    def _not_endless(cls, experiments: dict[str, Period]) -> dict[str, Period]:
        for name, period in experiments.items():
            if len(period.years) > _MOST_YEARS:
                raise ValueError(f"{name} spans {len(period.years):,} years: give the years that its runs have")
        return experiments


class Cluster(RecipeSection):
    """Keys that are not ours go to dask."""

    model_config = ConfigDict(extra="allow")
    kind: Literal["local", "cuda", "slurm", "pbs", "address"] = "local"
    address: str | None = None
    device: Literal["cpu", "cuda"] = "cpu"
    workers: int | None = Field(None, ge=1, le=100_000)
    gpus: int = Field(1, ge=1, le=64)
    gpu_jobs: int = Field(1, ge=1, le=10_000)
    gpu_options: dict[str, Any] = Field(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def _imply(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        given = {
            key: value if key in cls.model_fields and key != "gpu_options" else typed(value)
            for key, value in given.items()
        }
        implied = {"kind": "address"} if given.get("address") else {}
        if given.get("kind") == "cuda" or "gpus" in given:
            implied["device"] = "cuda"
        settings = implied | given
        if "gpus" in given and settings["device"] == "cuda" and settings.get("kind", "local") == "local":
            settings["kind"] = "cuda"  # local workers would all use the first GPU
        return settings

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if (self.kind == "address") != bool(self.address):
            raise ValueError("`kind: address` and `address: tcp://HOST:PORT` go together")
        return self


class EvaluationDriver(RecipeSection):
    """The ids of the reanalysis."""

    source_id: Id
    institution_id: Id


class Publish(RecipeSection):
    project: Id = CORDEX
    domain_id: Id | dict[Annotated[str, Field(pattern="^CMIP[5-7]$")], Id]
    institution_id: Id
    institution: str = ""
    contact: str = Field(min_length=1)
    training_id: Id
    training: str = ""
    domain: str = ""
    license: str = ""
    root: Folder | None = None
    version: str | None = None
    rerun: int = Field(1, ge=1, le=99)
    tables: Folder | None = None
    # Left out of dumps, which fingerprints are made of: adding an evaluation run outdates no GCM's files.
    evaluation: EvaluationDriver | None = Field(None, exclude=True)

    def stated_metadata(self) -> dict[str, Any]:
        """For fingerprints: the keys that are set, but for those that only say where the files go."""
        return self.model_dump(exclude={"root", "version", "tables", "domain_id"}, exclude_defaults=True)

    def domain_for(self, era: str) -> str:
        if isinstance(self.domain_id, str):
            return self.domain_id
        if era not in self.domain_id:
            raise RecipeError(f"publish.domain_id gives no id for {era}")
        return self.domain_id[era]

    @field_validator("project")
    @classmethod
    def _makes_no_claim(cls, project: str) -> str:
        if project != CORDEX and CORDEX in project.upper():
            raise ValueError(
                f"{project!r} could be taken for CORDEX: leave the key out for CORDEX, or use another name"
            )
        return project

    @field_validator("training_id")
    @classmethod
    def _warns_of_a_dash(cls, training_id: str) -> str:
        if "-" in training_id:
            log.warning(
                "publish.training_id %s holds a dash, which CORDEX forbids, as a dash parts it from the method in "
                "source_id. Use %s, unless files are published under this id already",
                training_id,
                training_id.replace("-", ""),
            )
        return training_id

    @field_validator("version")
    @classmethod
    def _starts_with_v(cls, version: str | None) -> str | None:
        try:
            return version and version_named(version)
        except InputError as error:
            raise ValueError(str(error)) from error


def _flattened(grid: Any) -> Any:
    """`training: {patience: ...}` and `training.patience` are the same key, and likewise for `predictors`."""
    if not isinstance(grid, dict):
        return grid
    nested = [section for section in ("training", "predictors") if isinstance(grid.get(section), dict)]
    others = {key: values for key, values in grid.items() if key not in nested}
    return others | {f"{section}.{key}": values for section in nested for key, values in grid[section].items()}


def _ordered(limits: tuple[float | None, float | None]) -> tuple[float | None, float | None]:
    if limits[0] is not None and limits[1] is not None and limits[0] > limits[1]:
        raise ValueError("a limit is [lowest, highest], with null for an open end")
    return limits


SettingsGrid = Annotated[dict[str, Choices], BeforeValidator(_flattened)]


class Comparison(RecipeSection):
    """Variations on one of the recipe's models."""

    grid: Annotated[tuple[SettingsGrid, ...], BeforeValidator(listed)] = Field(default=({},), min_length=1)
    seeds: Annotated[tuple[Seed, ...], BeforeValidator(listed), AfterValidator(distinct)] = ()
    folds: int = Field(default=1, ge=1, le=50)
    scores: Annotated[tuple[str, ...], BeforeValidator(listed), AfterValidator(distinct)] = ()
    limits: dict[str, Annotated[tuple[float | None, float | None], AfterValidator(_ordered)]] = Field(
        default_factory=dict
    )


class Cligan(RecipeSection):
    catalogs: Annotated[tuple[Catalog, ...], BeforeValidator(listed)] = ()
    select: Queries = ()
    losses: Annotated[tuple[LossTerm, ...], BeforeValidator(listed), AfterValidator(distinct)] = Field(
        default=ALL_TERMS, min_length=1
    )
    ablation: bool = False
    iterations: int = Field(default=300, ge=1, le=1_000_000)
    device: Literal["cpu", "cuda"] = "cpu"
