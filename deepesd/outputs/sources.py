"""The two sources of predictors, a GCM's run and the reanalysis: what each gives a job, and its fingerprints.

`digest` hashes the exact nesting of its arguments, so a change to one here would outdate every published file.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from deepesd.catalog.coverage import Coverage
from deepesd.catalog.members import Member
from deepesd.compute.executor import Task
from deepesd.days import Period, describe_days, is_among, iso
from deepesd.downscaling.harmonize import HarmonizationWindow, Harmonizer, plan_harmonization
from deepesd.downscaling.job import Job, Method, OutputFile, RunId
from deepesd.downscaling.predict import Networks
from deepesd.downscaling.predictors import GcmPredictors, PredictorSeries
from deepesd.downscaling.signal import Signal, SignalPlanner
from deepesd.errors import InputError, RecipeError
from deepesd.experiments import era_of_scenario
from deepesd.inputs.models import PlannedModel, TrainedModel, fold_networks, listed_folds
from deepesd.inputs.reanalysis import Reanalysis
from deepesd.outputs.datasets import follows_rain_rate
from deepesd.publish.attributes import DriverAttributes
from deepesd.publish.profiles import Tables
from deepesd.recipe.schema import Recipe, required
from deepesd.storage import digest

EVALUATION = "evaluation"
_VARIANTS = {"CMIP5": "r1i1p1", "CMIP6": "r1i1p1f1"}


@dataclass(frozen=True, kw_only=True)
class Origin:
    """All that goes into one model's files of some days."""

    fingerprint: str = ""
    settings_hash: str = ""  # of the model, settings and dates, without the input files
    lineage: dict[str, str] = field(default_factory=dict)  # the attributes that say where the predictors came from


@dataclass(frozen=True, kw_only=True)
class JobInputs:
    """What a source gives for the days of one file. Methods and origins are by the model's name."""

    predictors: PredictorSeries
    harmonizer: Harmonizer
    reading: tuple[Task, ...]
    statistics: Mapping[str, Task]
    sources: list[tuple[str, Period]]
    methods: dict[str, Method]
    origins: dict[str, Origin]

    def job(
        self, root: Path, run: RunId, days: np.ndarray, files: list[OutputFile], *, tables: Tables, device: str
    ) -> Job:
        """Make the job that writes those of the files whose model is trained."""
        return Job(
            root=root,
            run=run,
            days=days,
            predictors=self.predictors,
            harmonizer=self.harmonizer,
            methods=self.methods,
            files=[file for file in files if file.model in self.methods],
            tables=tables,
            device=device,
            reading=self.reading,
            statistics=self.statistics,
            sources=self.sources,
        )


def gcm_driver(coverage: Coverage, experiment: str) -> DriverAttributes:
    member = coverage.member
    return DriverAttributes(
        era=member.era,
        source_id=member.gcm,
        variant=member.member_id,
        institution_id=coverage.institution,
        description=coverage.description,
        regional="-".join(filter(None, [member.rcm_id, member.rcm_version, member.domain_id])),
        experiment=experiment,
    )


def gcm_inputs(
    run: GcmPredictors, planners: Mapping[TrainedModel, SignalPlanner], experiment: str, days: np.ndarray
) -> JobInputs:
    """Plan how some days of a GCM's run are read, harmonized and corrected for each model."""
    window = plan_harmonization(run, experiment, days)
    lineage = _gcm_lineage(window)
    treatment = window.block_of_day, run.recipe.harmonization.method, run.regridding.key
    methods = {}
    origins = {}
    spans = []
    for model, planner in planners.items():
        signal = planner.signal(experiment, days)
        sources = [window.source, *run.sources([*window.harmonizer.keys, *signal.keys])]
        spans += [(source.experiment, Period.spanning(source.days)) for source in sources]
        settings = _gcm_settings(run.recipe, model)
        methods[model.name] = Method(Networks(model.runner), signal)
        origins[model.name] = Origin(
            fingerprint=digest(settings, digest([source.fingerprint for source in sources], *treatment), days),
            settings_hash=digest(settings, digest([source.days for source in sources], *treatment), days),
            lineage=lineage,
        )
    return JobInputs(
        predictors=window.series,
        harmonizer=window.harmonizer,
        reading=window.reading,
        statistics=run.statistics,
        sources=list(dict.fromkeys(spans)),
        methods=methods,
        origins=origins,
    )


def _gcm_settings(recipe: Recipe, model: TrainedModel) -> str:
    """Hash only the user's choices, so that a later release's wording outdates no published file."""
    stated = recipe.publish.stated_metadata() if recipe.publish else {}
    # A key that is not set adds nothing, so that fingerprints from before that key still hold.
    if model.section.signal != "network":
        stated["signal"] = model.section.signal, follows_rain_rate(model) and model.section.rain_rate
    if recipe.harmonization.window:
        stated["window"] = recipe.harmonization.window
    return digest(model.runner.hash, *_draws(recipe, model), stated)


def _draws(recipe: Recipe, model: TrainedModel) -> tuple[str, int]:
    return model.sampling, model.sampling != "deterministic" and recipe.seed


def _gcm_lineage(window: HarmonizationWindow) -> dict[str, str]:
    run = window.run
    sources = [window.source, *run.sources(window.harmonizer.keys)]
    headers = dict.fromkeys(file_slice.header for file_slice in window.source.file_slices)
    rows = {run.coverage.origin(file_slice.header) for source in sources for file_slice in source.file_slices}
    versions = {f"{row.experiment} {row.variable} {row.version or 'unversioned'}" for row in rows}
    splices = run.coverage.splices(window.source.experiment, window.source.file_slices)
    settings = run.recipe.harmonization
    has_blocks = settings.method in ("mean-variance", "own-statistics") and not settings.window
    return {
        "deepesd_breaks": " ".join(map(str, sorted(settings.breaks))) if has_blocks and settings.breaks else "none",
        "deepesd_harmonization": _harmonization_text(run, window.harmonizer),
        "deepesd_regridding": Path(run.predictors.regrid).name,
        "deepesd_source_files": ", ".join(sorted(Path(header.asset.location).name for header in headers)),
        "deepesd_source_versions": ", ".join(sorted(versions)),
        "deepesd_source_tracking_ids": " ".join(sorted({h.tracking_id for h in headers if h.tracking_id})) or "none",
        "deepesd_splice": "; ".join(splices) or "none",
    }


def _harmonization_text(run: GcmPredictors, harmonizer: Harmonizer) -> str:
    spans = [f"{iso(source.days[0])}/{iso(source.days[-1])}" for source in run.sources(harmonizer.keys)]
    if not spans:
        return harmonizer.method
    if harmonizer.running_mean:
        return f"{harmonizer.method}, window of {harmonizer.running_mean.smoothing.window} years; reference {spans[0]}"
    return f"{harmonizer.method}; reference {spans[0]}; blocks {', '.join(spans[1:])}"


def evaluation_member(recipe: Recipe) -> Member | None:
    """Name the reanalysis as a member, if the recipe publishes an evaluation run."""
    if not recipe.publish or not recipe.publish.evaluation:
        return None
    # CMIP5 for a recipe of that era alone. The recipe decides, so that no choice of members can.
    eras = {era_of_scenario(name) for name in recipe.ensemble.experiments} - {None} if recipe.ensemble else set()
    with_domain = set(recipe.publish.domain_id) if isinstance(recipe.publish.domain_id, dict) else set()
    era = "CMIP5" if {"CMIP5"} in (eras, with_domain) else "CMIP6"
    return Member(recipe.publish.evaluation.source_id, _VARIANTS[era])


@dataclass(frozen=True, eq=False)
class OutOfFoldSource:
    """The evaluation run of one model: each training day, from the reanalysis, by the fold that never saw it."""

    reanalysis: Reanalysis
    model: PlannedModel
    training: Period
    days: np.ndarray

    @classmethod
    def of(cls, recipe: Recipe, model: PlannedModel) -> "OutOfFoldSource":
        """Find the days, from the model's own periods once it is trained. Reads headers only."""
        required(recipe.predictors.reanalysis, "predictors.reanalysis", "for publish.evaluation")
        reanalysis = Reanalysis.of(recipe, model.predictors)
        if isinstance(model, TrainedModel):
            training = model.training_period
            folds = model.provenance.settings.get("folds")
        else:
            training = required(recipe.periods.train, "periods.train", "to train on")
            folds = recipe.periods.folds
        if not folds:
            raise RecipeError(
                f"publish.evaluation pools the folds of each model, and {model.name} has none: "
                "set periods.folds, such as 2, and train"
            )
        # A signal corrects a GCM's slow change. Here the model is given the predictors that it learnt from.
        plain = replace(model, section=model.section.model_copy(update={"signal": "network"}))
        return cls(reanalysis, plain, training, _pooled_days(reanalysis, training, listed_folds(folds)))

    def driver(self, member: Member) -> DriverAttributes:
        return DriverAttributes(
            era=member.era,
            source_id=member.source_id,
            variant=member.member_id,
            institution_id=self._institution,
            description="",
            regional="",
            experiment=EVALUATION,
        )

    def plan_inputs(self) -> Callable[[np.ndarray], JobInputs] | None:
        """Load the folds, and return what plans the days of one file. None until the model is trained."""
        if not isinstance(self.model, TrainedModel):
            return None
        try:
            return partial(self._inputs, self.model, fold_networks(self.model.runner, self.days, unbroken=True))
        except InputError as error:
            raise InputError(
                f"publish.evaluation needs the folds of {self.model.runner.folder}: {error}. Run `deepesd train`"
            ) from None

    def _inputs(self, model: TrainedModel, networks: Networks, days: np.ndarray) -> JobInputs:
        """Plan how some of the days are read, and which fold predicts each."""
        recipe = self.reanalysis.recipe
        series, reading = self._series
        folds = networks.on(days)
        stated = required(recipe.publish, "publish", "to name the files").stated_metadata()
        regridding = self.reanalysis.regridding
        settings = digest(model.runner.hash, _draws(recipe, model), stated, self._institution, regridding.key)
        settings_hash = digest(settings, [(fold.hash, part) for fold, part in folds])
        file_slices = self.reanalysis.file_slices(self.training)
        locations = {each.header.asset.location for each in file_slices if is_among(each.days, days).any()}
        origin = Origin(
            fingerprint=digest(settings_hash, self.reanalysis.fingerprint(self.training)),
            settings_hash=settings_hash,
            lineage={
                "deepesd_harmonization": "none",
                "deepesd_regridding": Path(regridding.method).name,
                "deepesd_source_files": ", ".join(sorted(Path(location).name for location in locations)),
                "deepesd_folds": "; ".join(f"{Period.spanning(part)} by {fold.hash}" for fold, part in folds),
            },
        )
        return JobInputs(
            predictors=series.around(days),
            harmonizer=Harmonizer(),
            reading=reading,
            statistics={},
            sources=[("", self.training)],
            methods={model.name: Method(Networks(model.runner, tuple(folds), folds_keep_shift=True), Signal())},
            origins={model.name: origin},
        )

    @cached_property
    def _series(self) -> tuple[PredictorSeries, tuple[Task, ...]]:
        return self.reanalysis.plan_series(self.training)

    @property
    def _institution(self) -> str:
        publish = required(self.reanalysis.recipe.publish, "publish", "to name the files")
        return required(publish.evaluation, "publish.evaluation", "to name the reanalysis").institution_id


def _pooled_days(reanalysis: Reanalysis, training: Period, listed: list[Period]) -> np.ndarray:
    days = reanalysis.days(training)
    if listed:
        days = days[np.any([fold.contains(days) for fold in listed], axis=0)]
    if not len(days):
        raise RecipeError(f"periods.folds hold no day of the training period {training}")
    if len(gap := np.setdiff1d(Period.spanning(days).days(reanalysis.calendar, reanalysis.predictors.months), days)):
        raise RecipeError(
            f"publish.evaluation needs one unbroken series, and no fold holds {describe_days(gap, reanalysis.calendar)}"
            ": let periods.folds join up, within one periods.train"
        )
    return days
