"""Find all that a recipe asks to be published, and the jobs that write it, from catalogs and file headers."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import pandas as pd

from deepesd.catalog.coverage import Coverage
from deepesd.catalog.missing import missing_in
from deepesd.compute.executor import HERE, Executor
from deepesd.downscaling.job import Job, OutputFile, RunId
from deepesd.downscaling.predictors import GcmPredictors
from deepesd.downscaling.screen import Screening, climate_of
from deepesd.downscaling.signal import SignalPlanner, nearest_temperature
from deepesd.errors import InputError, RecipeError
from deepesd.experiments import is_past
from deepesd.inputs.gcm import (
    Unusable,
    catalog_table,
    judge_members,
    list_members,
    own_variable_coverage,
    signal_planner,
)
from deepesd.inputs.models import PlannedModel, TrainedModel
from deepesd.model.metadata import PredictorChoice, Predictors
from deepesd.outputs.datasets import OutputDataset, datasets_of
from deepesd.outputs.shares import Share, share_of
from deepesd.outputs.sources import (
    EVALUATION,
    JobInputs,
    Origin,
    OutOfFoldSource,
    evaluation_member,
    gcm_driver,
    gcm_inputs,
)
from deepesd.progress import counted
from deepesd.publish.names import DAILY, file_spans
from deepesd.publish.records import Record, default_version, read_record
from deepesd.recipe.schema import Recipe, required
from deepesd.revisions import downscaler_version
from deepesd.screening.climate import Climate

_MOST_REASONS = 10


@dataclass
class Work:
    """The files of a recipe, or those of the members that a shard has a part in."""

    root: Path
    version: str
    members: list[tuple[Coverage, PredictorChoice]] = field(default_factory=list)  # once for each set of predictors
    unusable: list[Unusable] = field(default_factory=list)
    files: list[OutputFile] = field(default_factory=list)
    jobs: list[Job] = field(default_factory=list)  # a shard's own, of trained models and of sources that are at hand
    screenings: dict[str, list[Screening]] = field(default_factory=dict)  # by the member's id
    share: Share | None = None
    evaluation_error: InputError | None = None  # why the evaluation run cannot be made


def output_root(recipe: Recipe) -> Path:
    if recipe.publish and recipe.publish.root:
        return recipe.publish.root
    return recipe.workdir / "output"


@dataclass(eq=False)
class WorkFinder:
    """Finds a recipe's work. Asked again, as `run` does after training, it repeats nothing that it need not."""

    recipe: Recipe
    member: str | None = None  # a glob
    shard: tuple[int, int] | None = None
    _judged: dict[str, tuple[list[Coverage], list[Unusable]]] = field(default_factory=dict)  # by the predictors' key
    _found: dict[tuple, Work] = field(default_factory=dict)

    @cached_property
    def table(self) -> pd.DataFrame:
        return catalog_table(required(self.recipe.ensemble, "ensemble", "to say which runs to downscale"))

    @property
    def wants_gcms(self) -> bool:
        """False if the evaluation run alone is asked for: there is no ensemble, or `--member` names the reanalysis."""
        reanalysis = evaluation_member(self.recipe)
        names = (reanalysis.source_id.lower(), reanalysis.id.lower()) if reanalysis else ()
        return bool(self.recipe.ensemble) and (self.member or "").lower() not in names

    def find(self, models: Sequence[PlannedModel], executor: Executor = HERE, *, keep_version: bool = False) -> Work:
        """Plan the files and jobs of these models. `keep_version` notes a version that the recipe leaves open."""
        root = output_root(self.recipe)
        stated_version = self.recipe.publish.version if self.recipe.publish else None
        work = Work(root, stated_version or default_version(root, keep_version))
        asked = work.version, *((model.name, model.runner and model.runner.hash) for model in models)
        if asked in self._found:
            return self._found[asked]
        try:
            self._add_evaluation(work, models)
        except InputError as error:
            work = Work(root, work.version, evaluation_error=error)
        if self.wants_gcms:
            self._add_gcms(work, models, executor)
        check_member_paths_differ(work)
        check_paths_differ(work.files)
        self._found = {asked: work}
        return work

    def _add_evaluation(self, work: Work, models: Sequence[PlannedModel]) -> None:
        member = evaluation_member(self.recipe)
        if not member or not member.matches(self.member or "*") or (self.shard and self.shard[0] != 1):
            return
        for model in models:
            source = OutOfFoldSource.of(self.recipe, model)
            run = RunId(member.id, EVALUATION, source.reanalysis.calendar)
            driver = source.driver(member)
            datasets = datasets_of(
                self.recipe, run, driver, source.model, first_day=source.days[0], is_out_of_fold=True
            )
            self._add_run(work, run, source.days, list(datasets), source.plan_inputs())
            if model.runner:
                work.screenings.setdefault(member.id, []).append(source.reanalysis.screening(source.training))

    def _add_gcms(self, work: Work, models: Sequence[PlannedModel], executor: Executor) -> None:
        groups: dict[str, list[PlannedModel]] = {}
        for model in models:
            if model.section.signal_kind.anchors_inputs:
                nearest_temperature(model.predictors.channels)  # refuses predictors that hold none
            groups.setdefault(model.predictors.key, []).append(model)
        new = {key: group[0].predictors for key, group in groups.items() if key not in self._judged or self.shard}
        listings = {key: list_members(self.recipe, self.table, choice, self.member) for key, choice in new.items()}
        if self.shard:
            work.share = share_of(list(listings.values()), self.shard)
            listings = {key: work.share.part_of(listing) for key, listing in listings.items()}
        self._judged |= {key: judge_members(self.recipe, listing, executor) for key, listing in listings.items()}
        for key, group in groups.items():
            usable, unusable = self._judged[key]
            work.unusable += unusable
            for coverage in counted("planning the members' files", usable):
                try:
                    self._add_member(work, coverage, group)
                except InputError as error:
                    work.unusable.append(Unusable(coverage.member, str(error), True, missing_in(error)))

    def _add_member(self, work: Work, coverage: Coverage, models: list[PlannedModel]) -> None:
        """Add all the runs of one member for models that share their predictors, or on an error, none."""
        predictors = models[0].predictors
        gcm = None
        if isinstance(predictors, Predictors) and not coverage.out_of_reach:
            gcm = GcmPredictors(self.recipe, predictors, coverage)
        own_variable = partial(own_variable_coverage, self.recipe, self.table, coverage)
        planners = {}
        for model in models:
            if gcm and isinstance(model, TrainedModel):
                planners[model] = signal_planner(gcm, model, own_variable)
            elif model.section.signal_kind.follows_gcm:  # it cannot be planned yet, but what it would lack can be said
                for variable in model.variables:
                    own_variable(variable)
        part = Work(work.root, work.version)
        for experiment, days in coverage.days.items() if self.recipe.publish else ():
            run = RunId(coverage.member.id, experiment, coverage.calendar)
            driver = gcm_driver(coverage, experiment)
            datasets: list[OutputDataset] = []
            for model in models:
                datasets += datasets_of(self.recipe, run, driver, model, first_day=days[0], is_out_of_fold=False)
            plan_inputs = partial(gcm_inputs, gcm, planners, experiment) if gcm and planners else None
            self._add_run(part, run, days, datasets, plan_inputs)
        work.members.append((coverage, predictors))
        work.screenings.setdefault(coverage.member.id, []).extend(screenings_of(planners))
        work.files += part.files
        for job in part.jobs:
            if not work.share or work.share.holds(coverage.member, job.run.experiment, job.days):
                work.jobs.append(job)

    def _add_run(
        self,
        work: Work,
        run: RunId,
        run_days: np.ndarray,
        datasets: list[OutputDataset],
        plan_inputs: Callable[[np.ndarray], JobInputs] | None,
    ) -> None:
        """Add a run's files, and a job for each five years if its inputs can be planned."""
        for span in file_spans(run_days):
            days = run_days[span]
            inputs = plan_inputs(days) if plan_inputs else None
            origins = inputs.origins if inputs else {}
            files = [_file_of(each, work.version, days, origins.get(each.model.name, Origin())) for each in datasets]
            work.files += files
            if inputs:
                device = self.recipe.cluster.device
                work.jobs.append(inputs.job(work.root, run, days, files, tables=datasets[0].tables, device=device))


def screenings_of(planners: Mapping[TrainedModel, SignalPlanner]) -> Iterator[Screening]:
    """Plan the checks of the predictors that these models share, and of the GCM's own variables that they follow."""
    for number, (model, planner) in enumerate(planners.items()):
        if not number:
            yield Screening.of_gcm(planner.run, climate_of(model.runner.metadata, model.predictors.months))
        for variable in planner.variables_on_cells:
            yield replace(Screening.of_gcm(variable, Climate()), is_predictor=False)


def _file_of(dataset: OutputDataset, version: str, days: np.ndarray, origin: Origin) -> OutputFile:
    draft = Record(
        path=dataset.path(version, days),
        fingerprint=origin.fingerprint,
        facets=dataset.facets | {"version": version, "time_range": DAILY.time_range(days[0], days[-1])},
        settings_hash=origin.settings_hash,
        reader=downscaler_version(),
    )
    return OutputFile(
        draft=draft,
        model=dataset.model.name,
        variable=dataset.variable,
        sampling=dataset.sampling,
        attributes=dataset.attributes | origin.lineage | {"deepesd_fingerprint": origin.fingerprint},
        day_count=len(days),
    )


def no_usable_member(reasons: list[tuple[str, str]]) -> InputError:
    """Make the error that lists each member's id and why it is not usable."""
    lines = [f"{name}: {why}" for name, why in reasons[:_MOST_REASONS]]
    if len(reasons) > _MOST_REASONS:
        lines.append(f"and {len(reasons) - _MOST_REASONS} more; `deepesd plan` lists them")
    return InputError("\n  ".join(["no member is usable", *lines]))


def check_member_paths_differ(work: Work) -> None:
    """Refuse a CMIP6 and a CMIP7 model of one name, whose historical files would have the same paths."""
    owners: dict[str, str] = {}
    for file in (file for file in work.files if is_past(file.sampling.experiment)):
        member = file.sampling.member
        if file.path not in owners:  # the other may have been produced earlier
            record = read_record(work.root, file.path) if (work.root / file.path).exists() else None
            owners[file.path] = record.facets.get("member", member) if record else member
        if owners[file.path] != member:
            raise RecipeError(
                f"the members {owners[file.path]} and {member} would share the path {file.path}: choose one with "
                "`select`, as in {mip_era: CMIP7}, and publish the other under another `publish.root`"
            )


def check_paths_differ(files: list[OutputFile]) -> None:
    seen = set()
    for file in files:
        if file.path in seen:
            raise RecipeError(
                f"two outputs would have the path {file.path}: give each model of {file.variable} its own `method_id`"
            )
        seen.add(file.path)
