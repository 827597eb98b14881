"""The GLM4 that a model is held to: a regression on the four nearest cells, kept in the cache.

Its tasks may fail, since a benchmark that cannot be made must not stop the report.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from deepesd.compute.executor import Task
from deepesd.errors import DeepESDError, InputError
from deepesd.fitting.fits import REGRESSED_A_SECOND, ModelFit, SharedData, assemble, holds_fit
from deepesd.inputs.models import TrainedModel
from deepesd.inputs.reanalysis import Reanalysis
from deepesd.inputs.training_set import TrainingSet
from deepesd.model.runner import Runner
from deepesd.recipe.schema import Recipe
from deepesd.recipe.sections import ModelSection
from deepesd.revisions import raised
from deepesd.storage import digest
from deepesd.training.entry import FEWEST_DAYS, check_size
from deepesd.training.glm.fit import fit_neighbourhoods
from deepesd.workflows.validate.hindcast import Hindcast

_VALUES_PER_PART = 2_000_000
_MOST_PARTS = 64


@dataclass(frozen=True)
class Benchmark:
    """With the model's predictors, training period and months, but without neighbouring days."""

    model: TrainedModel
    training_set: TrainingSet
    variable: str

    @classmethod
    def beside(cls, recipe: Recipe, model: TrainedModel, variable: str) -> "Benchmark":
        """Reads headers only."""
        periods = recipe.periods.model_copy(update={"train": model.training_period})
        recipe = recipe.model_copy(update={"periods": periods, "months": model.predictors.months})
        reanalysis = Reanalysis.of(recipe, replace(model.predictors, context_days=(0,)))
        return cls(model, TrainingSet.of(recipe, reanalysis, (variable,)), variable)

    @cached_property
    def fingerprint(self) -> str:
        return digest(self.variable, self.training_set.fingerprint(), self.training_set.reading(), raised("training"))

    @property
    def section(self) -> ModelSection:
        return ModelSection(variables=(self.variable,), architecture="glm4").resolved()

    @property
    def folder(self) -> Path:
        return self.training_set.recipe.workdir / "cache" / "benchmarks" / f"glm4-{self.variable}"

    @property
    def is_fitted(self) -> bool:
        return holds_fit(self.folder, self.fingerprint)


def benchmark_tasks(benchmarks: Sequence[Benchmark], room: Path) -> tuple[dict[str, Task], tuple[Task, ...]]:
    """Plan, by variable, the task that gives the path of its test predictions; and the regressions, which take longest.

    `room` holds the training data meanwhile. Reading them takes the most memory, so it is done for one benchmark at a
    time, and before any regression.
    """
    task = partial(Task, may_fail=True, seconds=0)
    data: dict[str, Task] = {}
    for each in benchmarks:
        if not each.is_fitted:
            key = f"benchmark {each.variable}, data"
            data[each.variable] = task(key=key, function=_prepare, argument=(each, room), after=tuple(data.values()))
    predictions: dict[str, Task] = {}
    regressions: list[Task] = []
    for each in benchmarks:
        key = f"benchmark {each.variable}"
        inputs = [data[each.variable]] if each.variable in data else []
        values = len(each.training_set.days) * len(each.model.runner.metadata.sites)
        count = min(math.ceil(values / _VALUES_PER_PART), _MOST_PARTS) if inputs else 0
        parts = [
            task(
                key=f"{key}, part {number}",
                function=_fit_part,
                argument=(number, count),
                inputs=tuple(inputs),
                after=tuple(data.values()),
                seconds=values / count / REGRESSED_A_SECOND,
            )
            for number in range(count)
        ]
        predictions[each.variable] = task(key=key, function=_predict, argument=each, inputs=(*inputs, *parts))
        regressions += parts
    return predictions, tuple(regressions)


def _prepare(task: tuple[Benchmark, Path]) -> ModelFit:
    """Read the training data into the room, where they outlast this task."""
    benchmark, room = task
    training_set = benchmark.training_set
    statistics = benchmark.model.runner.metadata.statistics
    if len(training_set.days) < FEWEST_DAYS:
        raise InputError(f"{benchmark.variable} is observed on only {len(training_set.days)} training days")
    sites = training_set.sites()
    check_size(benchmark.section, training_set.input_shape, len(sites))
    metadata = training_set.metadata(benchmark.section, statistics, sites)
    # Benchmarks with the same inputs share one file of them, and so its pages in memory.
    key = digest(metadata.predictors.key, training_set.days, statistics.training.mean, statistics.training.sd)
    inputs = room / f"inputs-{key}.npy"
    targets = room / f"{benchmark.variable}.npy"
    with training_set.arrays(statistics, sites) as data:
        shared = SharedData.of(data, metadata, training_set.reanalysis.calendar)
        shared.targets.replace(targets)
        if not inputs.exists():
            shared.inputs.replace(inputs)
    return ModelFit(
        title=f"the benchmark of {benchmark.variable}",
        shared=replace(shared, inputs=inputs, targets=targets),
        network=benchmark.section,
        context_days=(0,),
        seed=0,
        key=benchmark.fingerprint,
        folder=benchmark.folder,
        cache=training_set.recipe.workdir / "cache",
        is_drawn=False,
    )


def _values(earlier: Mapping[str, Any]) -> list[Any]:
    """List the values of the tasks before, or pass on the first failure."""
    for value in earlier.values():
        if isinstance(value, DeepESDError):
            raise value
    return list(earlier.values())


def _fit_part(task: tuple[int, int], earlier: Mapping[str, Any]) -> list[np.ndarray]:
    (fit,) = _values(earlier)
    with threadpool_limits(1):  # the last bits of the weights would otherwise depend on the number of cores
        return fit_neighbourhoods(fit.network, fit.shared.data(), *task)


def _predict(benchmark: Benchmark, earlier: Mapping[str, Any]) -> Path:
    """Assemble the benchmark if it has just been fitted, and write its predictions of the test period."""
    if earlier:
        fit, *parts = _values(earlier)
        assemble(fit, [coefficients for part in parts for coefficients in part])
    runner = Runner.load(benchmark.folder)
    model = TrainedModel(
        name=benchmark.folder.name,
        section=benchmark.section,
        variables=runner.metadata.variables,
        sampling="deterministic",
        predictors=runner.metadata.predictors,
        target=runner.metadata.target,
        runner=runner,
    )
    return Hindcast.of_test_period(benchmark.training_set.recipe, model).write(benchmark.folder.with_suffix(".nc"))
