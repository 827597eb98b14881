"""The whole recipe, how it is loaded, and how its faults are told."""

import difflib
import re
import typing
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    Field,
    ValidationError,
    field_validator,
    model_validator,
)

from deepesd.days import ALL_MONTHS
from deepesd.errors import InputError, RecipeError
from deepesd.recipe import yamltext
from deepesd.recipe.folder_methods import inherited
from deepesd.recipe.sections import (
    Catalog,
    Cligan,
    Cluster,
    Comparison,
    Ensemble,
    Harmonization,
    ModelSection,
    Periods,
    PredictorSection,
    Publish,
    Sources,
    Target,
)
from deepesd.recipe.values import Folder, Name, listed
from deepesd.targets import TARGETS
from deepesd.text import read_text
from deepesd.training.settings import RecipeSection

if TYPE_CHECKING:
    from intake_esm import esm_datastore

T = TypeVar("T")
RecipeType = TypeVar("RecipeType", bound="Recipe")
Month = Annotated[int, Field(ge=1, le=12)]


class Recipe(RecipeSection):
    """A checked recipe. Make one with `Recipe.load`."""

    format_version: Annotated[Literal[1], BeforeValidator(lambda text: 1 if text == "1" else text)] = 1
    name: Name
    workdir: Folder
    months: Annotated[tuple[Month, ...], BeforeValidator(listed), AfterValidator(lambda m: tuple(sorted(set(m))))] = (
        Field(ALL_MONTHS, min_length=1)
    )
    seed: int = Field(0, ge=0, lt=2**63)
    predictors: PredictorSection = PredictorSection()
    accept: Annotated[tuple[str, ...], BeforeValidator(listed)] = ()
    observations: Sources = Field(default_factory=dict)
    target: Target = Target()
    periods: Periods = Periods()
    models: dict[Name, ModelSection] = Field(default_factory=dict)
    harmonization: Harmonization = Harmonization()
    ensemble: Ensemble | None = None
    cluster: Cluster = Cluster()
    publish: Publish | None = None
    compare: dict[Name, Comparison] = Field(default_factory=dict)
    cligan: Cligan = Cligan()

    @classmethod
    def load(
        cls,
        path: str | PathLike[str],
        *,
        overrides: Sequence[str] = (),
        workdir: str | PathLike[str] | None = None,
        workers: int | None = None,
    ) -> Self:
        """Read and check a recipe. What it leaves open, the model folders that it names with `path` settle.

        Parameters
        ----------
        path : str or path
            A YAML file. Paths in it count from its folder.
        overrides : list of str
            Each `dotted.key=YAML`, as for `--set`.
        workdir : str or path, optional
            Where to write, in place of the recipe's own `workdir`.
        workers : int, optional
            In place of `cluster.workers`.

        Returns
        -------
        Recipe

        Raises
        ------
        RecipeError
            With the key, the value and the way out.

        Examples
        --------
        >>> recipe = deepesd.Recipe.load("deepesd-demo/recipe.yaml", overrides=["models.pr.sampling=coherent"])
        """
        path = Path(path)
        if path.is_file() and (size := path.stat().st_size) > 4 * yamltext.MAX_BYTES:
            raise RecipeError(f"{path} has {size:,} bytes, and the limit for a recipe is {yamltext.MAX_BYTES:,}")
        try:
            content = yamltext.parse(read_text(path), str(path))
        except InputError as error:
            raise RecipeError(str(error)) from error
        if not isinstance(content, dict):
            raise RecipeError(f"{path} is not a recipe: it has no keys. `deepesd init` writes one to start from")
        return recipe_of(cls, content, path, overrides=overrides, workdir=workdir, workers=workers)

    @field_validator("models", mode="before")
    @classmethod
    def _accept_bare_names(cls, models: Any) -> Any:
        if not isinstance(models, dict):
            return models
        return {name: _with_variable_list(model or {}) for name, model in models.items()}

    @field_validator("models")
    @classmethod
    def _resolve(cls, models: dict[str, ModelSection]) -> dict[str, ModelSection]:
        return {name: _resolved(name, model) for name, model in models.items()}

    @property
    def observed_variables(self) -> set[str]:
        return {variable for model in self.models.values() for variable in model.variables}

    def uses_signal(self, *signals: str) -> bool:
        """Whether any model has one of these as its `signal`."""
        return any(model.signal in signals for model in self.models.values())

    def with_catalog(self, catalog: "esm_datastore | None") -> Self:
        """A copy whose ensemble is taken from an open catalog.

        Parameters
        ----------
        catalog : intake_esm.esm_datastore or None
            In place of `ensemble.catalogs`. With None, the recipe stays as it is.

        Returns
        -------
        Recipe

        Raises
        ------
        InputError
            If `catalog` is something else, or the recipe has no `ensemble`.
        """
        if catalog is None:
            return self
        from intake_esm import esm_datastore

        if not isinstance(catalog, esm_datastore):
            raise InputError(
                f"`catalog` is a {type(catalog).__name__}, and not an esm_datastore. Open it with "
                "intake.open_esm_datastore, or give its path as `ensemble.catalogs` in the recipe"
            )
        ensemble = required(self.ensemble, "ensemble.experiments", "to say which periods of the catalog to downscale")
        return self.model_copy(update={"ensemble": ensemble.model_copy(update={"catalogs": (Catalog.of(catalog),)})})

    def with_predictors(self, predictors: PredictorSection) -> Self:
        """A copy with other predictors, or a ValueError if the sources do not fit them."""
        return self.model_copy(update={"predictors": predictors})._with_checked_units()

    @model_validator(mode="after")
    def _anchors_an_unscaled_change(self) -> Self:
        if self.harmonization.method == "own-statistics" and self.uses_signal("anchored", "quantile-delta"):
            raise ValueError(
                "anchoring takes the GCM's own slow change out of the predictors, and `harmonization.method: "
                "own-statistics` scales that change, so a part would be counted twice or lost. Change one of the two"
            )
        return self

    @model_validator(mode="after")
    def _units_belong_to_one_variable(self) -> Self:
        return self._with_checked_units()

    def _with_checked_units(self) -> Self:
        wanted = {TARGETS[name].family for name in self.observed_variables if name in TARGETS}
        for key, sources, count in (
            ("observations", self.observations, len(wanted)),
            (
                "predictors.reanalysis",
                self.predictors.reanalysis,
                len({c.rstrip("0123456789") for c in self.predictors.variables}),
            ),
        ):
            if (shared := sources.get("*")) and (shared.units or shared.variable) and count > 1:
                raise ValueError(f"{key}: `units` and `variable` describe one variable, so give a source per variable")
        return self


def recipe_of(
    kind: type[RecipeType],
    content: dict[str, Any],
    path: Path,
    *,
    overrides: Sequence[str],
    workdir: str | PathLike[str] | None,
    workers: int | None,
) -> RecipeType:
    """Check the keys of a recipe, as if they stood in the file `path`. The rest is as for `Recipe.load`."""
    for assignment in [*overrides, *([f"cluster.workers={workers}"] if workers is not None else [])]:
        yamltext.override(content, assignment)
    content = {"name": path.stem} | _without_blanks(content)
    if workdir or "workdir" not in content:
        content["workdir"] = yamltext.Typed(workdir or content["name"])
    context = {"folder": path.resolve().parent}
    try:
        recipe = kind.model_validate(content, context=context)
        of_folders = list(inherited(recipe))
        for (*sections, key), value in of_folders:
            place: Any = content
            for name in sections:
                place = place.setdefault(name, {})
            place[key] = value
        return kind.model_validate(content, context=context) if of_folders else recipe
    except ValidationError as error:
        lines = explain(error, kind)
        listed_lines = lines[0] if len(lines) == 1 else "".join(f"\n  {line}" for line in lines)
        raise RecipeError(f"{path}: {listed_lines}") from None


def required(value: T | None, key: str, purpose: str) -> T:
    """Most sections are optional, since a recipe may only train, or only produce."""
    if not value:
        raise RecipeError(f"the recipe needs `{key}` {purpose}")
    return value


def _without_blanks(content: dict[str, Any], keep: bool = False) -> dict[str, Any]:
    """A key with no value counts as not given, but `models: {tas:}` still names a model."""
    return {
        key: _without_blanks(value, key == "models") if isinstance(value, dict) and key != "cluster" else value
        for key, value in content.items()
        if value is not None or keep
    }


def _with_variable_list(model: Any) -> Any:
    return (
        model | {"variables": listed(model["variables"])} if "variables" in model and isinstance(model, dict) else model
    )


def _resolved(name: str, model: ModelSection) -> ModelSection:
    if model.path:
        return model
    variables = model.variables or (name,)
    if unknown := [variable for variable in variables if variable not in TARGETS]:
        raise ValueError(f"{name} needs `variables` from {', '.join(TARGETS)}, and {unknown[0]!r} is none of them")
    try:
        return model.model_copy(update={"variables": tuple(v for v in TARGETS if v in variables)}).resolved()
    except RecipeError as error:
        raise ValueError(f"{name}: {error}") from error


def explain(error: ValidationError, schema: type[BaseModel]) -> list[str]:
    lines: dict[str, str] = {}
    findings = error.errors()
    for finding in sorted(findings, key=lambda finding: finding["type"] not in ("extra_forbidden", "value_error")):
        # Leave out the names that pydantic gives to the branches of a union.
        keys = [str(key) for key in finding["loc"] if not re.search(r"[\[*]", str(key))]
        if finding["type"] == "too_short" and len(findings) > 1:
            continue  # only because its items were refused
        if finding["type"] == "extra_forbidden":
            problem = f"unknown key; {_suggestion(keys[-1], _valid_keys(schema, keys[:-1]))}"
        elif finding["type"] == "missing":
            problem = "is missing"
        elif finding["type"] == "value_error":
            problem = finding["msg"].removeprefix("Value error, ")
        else:
            expected = re.sub(r"valid dictionary.*", "mapping of keys", finding["msg"].replace("tuple", "list"))
            problem = f"{expected.removeprefix('Input ').partition(', unable')[0]}, not {finding['input']!r:.80}"
        lines.setdefault(".".join(keys), problem)
    return [f"{key}: {problem}" if key else problem for key, problem in list(lines.items())[:8]]


def _suggestion(key: str, valid: list[str]) -> str:
    close = difflib.get_close_matches(key.lower(), valid, 1)
    return f"did you mean {close[0]}?" if close else f"valid are {', '.join(valid)}"


def _valid_keys(section: type[BaseModel], keys: list[str]) -> list[str]:
    for key in keys:  # those that are no fields are model names or positions in lists
        if key in section.model_fields:
            section = _section_in(section.model_fields[key].annotation) or section
    return list(section.model_fields)


def _section_in(annotation: Any) -> type[BaseModel] | None:
    if not typing.get_origin(annotation):
        return annotation if isinstance(annotation, type) and issubclass(annotation, BaseModel) else None
    return next(filter(None, map(_section_in, typing.get_args(annotation))), None)
