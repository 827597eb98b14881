"""The tasks that set models side by side: those of one variable, and those whose variables have an order."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
import xarray as xr

from deepesd.compute.executor import Task
from deepesd.errors import DeepESDError, InputError
from deepesd.evaluate.series import loaded_if_small
from deepesd.evaluate.validation import (
    DETERMINISTIC,
    OBSERVED,
    SAMPLED,
    TEST,
    Prediction,
    assess,
    daily_range,
    training_limits,
    violations_by_year,
)
from deepesd.inputs.models import TrainedModel
from deepesd.inputs.observations import observed
from deepesd.publish.saving import open_predictions
from deepesd.read.field import Field
from deepesd.reports.validation_sections import BENCHMARK
from deepesd.targets import above
from deepesd.workflows.validate.benchmark import Benchmark
from deepesd.workflows.validate.hindcast import Scoring


def label_of(model: TrainedModel) -> str:
    return f"{model.name} ({model.provenance.settings.get('architecture', 'imported')})"


@dataclass
class ComparedModels:
    """The models of one variable that share their sites and their kind of held-out days."""

    truth: Field
    held_out: str
    training: Field | None = None
    benchmark: Benchmark | None = None
    scorings: list[Scoring] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @classmethod
    def around(cls, first: Scoring, variable: str) -> "ComparedModels":
        recipe, model = first.hindcast.recipe, first.hindcast.model
        result = cls(first.truths[variable], first.hindcast.held_out)
        try:
            result.training = observed(recipe, variable, model.training_period, result.truth.grid)
            if result.held_out == TEST:  # the benchmark has seen the folds' days
                result.benchmark = Benchmark.beside(recipe, model, variable)
        except InputError as error:
            result.notes.append(f"{variable} has no GLM4 benchmark, for want of the training data: {error}")
        return result

    def add(self, scoring: Scoring) -> None:
        hindcast = scoring.hindcast
        if not hindcast.model.runner.metadata.target.matches(self.truth.grid):
            first = self.scorings[0].hindcast.name
            self.notes.append(f"{hindcast.name} is left out, as its sites are not those of {first}.")
        else:
            self.scorings.append(scoring)

    @property
    def fingerprint(self) -> object:
        return (
            self.training and self.training.fingerprint,
            self.benchmark and self.benchmark.fingerprint,
            self.notes,
        )

    @property
    def key(self) -> str:
        return f"{self.held_out} of {self.truth.name}"

    @property
    def limits(self) -> Task | None:
        """The test period and the folds share it."""
        if not self.training:
            return None
        key = f"limits of {self.training.name} in {self.training.fingerprint}"
        return Task(key=key, function=read_limits, argument=self.training, seconds=self.scorings[0].seconds)

    def task(self, benchmarks: Mapping[str, Task]) -> Task:
        """Gives the assessment, and what failed."""
        inputs = [benchmarks[self.truth.name]] if self.benchmark else []
        inputs += [task for each in self.scorings for task in (each.deterministic, each.sampled) if task]
        inputs += [self.limits] if self.limits else []
        seconds = sum(each.seconds for each in self.scorings)
        return Task(key=self.key, function=compare, argument=self, inputs=tuple(inputs), seconds=seconds)


def read_limits(training: Field) -> xr.DataArray:
    return training_limits(training.lazy(), training.name)


def compare(task: ComparedModels, earlier: Mapping[str, Any]) -> tuple[xr.Dataset, list[str]]:
    variable, failures = task.truth.name, []
    with ExitStack() as files:
        predictions = [_prediction(each, variable, earlier, files) for each in task.scorings]
        if task.benchmark:
            outcome = next(iter(earlier.values()))
            if isinstance(outcome, DeepESDError):
                failures.append(f"The GLM4 benchmark of {variable} could not be made: {outcome}")
            else:
                predictions.append(_of_benchmark(files.enter_context(open_predictions(outcome)), task.truth))
        limits = earlier[task.limits.key] if task.limits else None
        found = assess(loaded_if_small(task.truth.lazy()), limits, variable, predictions, task.held_out)
    return found, failures


def _prediction(scoring: Scoring, variable: str, earlier: Mapping[str, Any], files: ExitStack) -> Prediction:
    hindcast, model = scoring.hindcast, scoring.hindcast.model
    own = drawn = files.enter_context(open_predictions(hindcast.path))
    if scoring.sampled:
        drawn = files.enter_context(open_predictions(earlier[scoring.sampled.key]))
    can_be_drawn = model.runner.metadata.distribution.can_be_drawn
    return Prediction(
        model=label_of(model),
        deterministic=own[variable],
        sampled=loaded_if_small(drawn[f"{variable}_sampled"]) if can_be_drawn else None,
        wet_probability=own.get("wet_probability"),
        published=DETERMINISTIC if model.sampling == "deterministic" else SAMPLED,
        scores=earlier[scoring.deterministic.key][variable],
    )


def _of_benchmark(predicted: xr.Dataset, truth: Field) -> Prediction:
    if "station_id" in predicted.coords:  # the table may hold more stations than the model
        ids = [str(name) for name in predicted["station_id"].values]
        predicted = predicted.isel(station=[ids.index(name) for name in truth.grid.station_ids or ()])
    return Prediction(BENCHMARK, loaded_if_small(predicted[truth.name]), None, predicted.get("wet_probability"))


@dataclass(frozen=True)
class OrderedPair:
    """Two variables of which the first should never exceed the second, and the models that give them."""

    variables: tuple[str, str]
    scorings: tuple[Scoring, Scoring]

    @property
    def task(self) -> Task:
        """Gives the tables of `count_violations`."""
        key = f"order of {self.variables} in {[each.hindcast.name for each in self.scorings]}"
        after = tuple(each.deterministic for each in self.scorings)
        return Task(key=key, function=count_violations, argument=self, after=after, seconds=0)


def ordered_pairs(comparisons: list[ComparedModels]) -> list[OrderedPair]:
    """Each variable with the higher ones of its own model, or else of its method, or else of any."""
    pairs = []
    for lower in comparisons:
        for upper in comparisons:
            variables = lower.truth.name, upper.truth.name
            is_comparable = lower.held_out == upper.held_out and lower.truth.grid.matches(upper.truth.grid)
            if not is_comparable or variables[1] not in above(variables[0]):
                continue
            for own in lower.scorings:
                method = own.hindcast.model.section.method_id
                same_method = [each for each in upper.scorings if each.hindcast.model.section.method_id == method]
                partners = [own] if own in upper.scorings else same_method or upper.scorings
                pairs += [OrderedPair(variables, (own, partner)) for partner in partners]
    return pairs


def count_violations(pair: OrderedPair) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Tabulate the violations by year, and for the minimum and the maximum also the daily range."""
    sides = list(zip(pair.variables, pair.scorings, strict=True))
    hindcasts = [scoring.hindcast for scoring in pair.scorings]
    with open_predictions(hindcasts[0].path) as lower, open_predictions(hindcasts[1].path) as upper:
        fields = {OBSERVED: [scoring.truths[variable].lazy() for variable, scoring in sides]}
        fields[DETERMINISTIC] = [lower[pair.variables[0]], upper[pair.variables[1]]]
        if any(each.model.sampling != "deterministic" for each in hindcasts):
            fields[SAMPLED] = [lower[f"{pair.variables[0]}_sampled"], upper[f"{pair.variables[1]}_sampled"]]
        shares = {mode: violations_by_year(*both).to_series() for mode, both in fields.items()}
        is_range = pair.variables == ("tasmin", "tasmax")
        ranges = pd.DataFrame([{"mode": mode, **daily_range(*both)} for mode, both in fields.items() if is_range])
    table = pd.concat(shares, names=["mode"]).rename("percent").reset_index()
    models = " and ".join(dict.fromkeys(each.model.name for each in hindcasts))
    table = table.assign(violation=" > ".join(pair.variables), models=models, held_out=hindcasts[0].held_out)
    ranges = ranges.assign(models=models, held_out=hindcasts[0].held_out)
    return table[["violation", "models", "held_out", "mode", "year", "percent"]], ranges
