"""Predict days that a model has not seen from the reanalysis, and score them. Both are kept for the next run."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import xarray as xr

from deepesd import __version__
from deepesd.compute.executor import Task
from deepesd.days import Period
from deepesd.downscaling.predict import Networks, predict
from deepesd.downscaling.predictors import PredictorSeries
from deepesd.errors import InputError
from deepesd.evaluate.realizations import REALIZATIONS, RealizationScorer
from deepesd.evaluate.scores import scores
from deepesd.evaluate.validation import FOLDS, TEST
from deepesd.inputs.models import TrainedModel, fold_networks, fold_runners
from deepesd.inputs.observations import observed
from deepesd.inputs.reanalysis import Reanalysis
from deepesd.model.distributions import chance_of_1_mm
from deepesd.model.draws import Sampling
from deepesd.publish.saving import open_predictions, save
from deepesd.read.field import Field, labelled, lazy_stack
from deepesd.recipe.schema import Recipe, required
from deepesd.results import Result, StoredResult
from deepesd.revisions import reader_version
from deepesd.storage import atomic, digest

log = logging.getLogger(__name__)

ByVariable = dict[str, xr.Dataset]

FORMAT_VERSION = 1
VALUES_A_SECOND = 1_500_000  # that one core predicts and scores, about


@dataclass(frozen=True, eq=False, kw_only=True)
class Hindcast:
    """A model on the test period, or its folds, each on the days that were held out from it."""

    model: TrainedModel
    held_out: str  # TEST or FOLDS
    reanalysis: Reanalysis
    period: Period  # the days lie in it
    days: np.ndarray
    networks: Networks

    @classmethod
    def of_test_period(cls, recipe: Recipe, model: TrainedModel) -> "Hindcast":
        """Reads headers only."""
        period = required(recipe.periods.test, "periods.test", "to validate on")
        reanalysis = Reanalysis.of(recipe, model.predictors)
        days = reanalysis.days(period)
        networks = Networks(model.runner)
        return cls(model=model, held_out=TEST, reanalysis=reanalysis, period=period, days=days, networks=networks)

    @classmethod
    def of_folds(cls, recipe: Recipe, model: TrainedModel) -> "Hindcast | None":
        """Give None if the model has no folds, or has been copied without them."""
        try:
            if not fold_runners(model.runner):
                return None
        except InputError as error:
            log.warning("the folds of %s are left out: %s. `deepesd train` renews them", model.name, error)
            return None
        reanalysis = Reanalysis.of(recipe, model.predictors)
        period = model.training_period
        networks = fold_networks(model.runner, reanalysis.days(period))
        if not networks.folds:
            return None
        days = np.concatenate([days for _, days in networks.folds])
        return cls(model=model, held_out=FOLDS, reanalysis=reanalysis, period=period, days=days, networks=networks)

    @property
    def recipe(self) -> Recipe:
        return self.reanalysis.recipe

    @property
    def name(self) -> str:
        return self.model.name if self.held_out == TEST else f"{self.model.name}-{FOLDS}"

    @property
    def path(self) -> Path:
        return self.recipe.workdir / "validation" / f"{self.name}.nc"

    @property
    def fingerprint(self) -> str:
        folds = [fold.hash for fold, _ in self.networks.folds]
        networks = [self.model.runner.hash, *folds] if folds else self.model.runner.hash
        inputs = self.reanalysis.fingerprint(self.period), reader_version()
        return digest(FORMAT_VERSION, networks, inputs, self.model.sampling, self.recipe.seed)

    def drawing(self) -> "Hindcast":
        """Where deterministic values are published, give the same with what `stochastic` would draw."""
        if self.model.sampling == "deterministic" and self.model.runner.metadata.distribution.can_be_drawn:
            return replace(self, model=replace(self.model, sampling="stochastic"))
        return self

    def sampling(self, realization: int = 1) -> Sampling:
        """All models take the same random key, as they do for one member in `produce`."""
        calendar = self.reanalysis.calendar
        return Sampling(
            self.model.sampling, self.recipe.seed, "reanalysis", "evaluation", realization, calendar=calendar
        )

    def stored_at(self, path: Path) -> StoredResult:
        return StoredResult(self.recipe.workdir, "hindcasts", digest(self.name, path.parent.name), self.fingerprint)

    def write(self, path: Path) -> Path:
        """Write a validation file under the workdir, unless it is up to date."""
        return self.stored_at(path).get_or_compute(partial(self._save, path)).files[0]

    def _save(self, path: Path) -> Result:
        how = "" if self.held_out == TEST else ", out of fold"
        predicted = self.predictions().assign_attrs(
            title=f"Predictions of the model {self.model.name} from the reanalysis, for {self.period}{how}",
            deepesd_version=__version__,
            deepesd_format_version=str(FORMAT_VERSION),
            deepesd_model_hash=self.model.runner.hash,
            deepesd_sampling=self.model.sampling,
            deepesd_fingerprint=self.fingerprint,
        )
        save(predicted, path)
        self.networks.close()  # so that a worker holds one model's weights at a time
        return Result([path])

    def predictions(self) -> xr.Dataset:
        """Predict lazily: each variable, each as it would be published, and the wet probability."""
        metadata = self.model.runner.metadata
        names = [*metadata.variables, *(f"{name}_sampled" for name in metadata.variables)]
        if metadata.distribution.has_dry_days:
            names.append("wet_probability")
        shape = len(names), *metadata.target.shape
        years = self.reanalysis.series(self.period).years(self.days)
        values = lazy_stack([(partial(self._maps, year, days), (len(days), *shape)) for days, year in years])
        fields = {}
        for position, name in enumerate(names):
            variable = metadata.variables[position % len(metadata.variables)]
            fields[name] = labelled(values[:, position], variable, self.days, self.reanalysis.calendar, metadata.target)
        if "wet_probability" in fields:
            fields["wet_probability"].attrs = {"long_name": "probability of at least 1 mm", "units": "1"}
        return xr.Dataset(fields)

    def _maps(self, year: PredictorSeries, days: np.ndarray) -> np.ndarray:
        sampling = self.sampling()
        batches = []
        for batch in predict(self.networks, year, days):
            parts = [batch.sample(replace(sampling, mode="deterministic")), batch.sample(sampling)]
            if batch.metadata.distribution.has_dry_days:
                parts.append(chance_of_1_mm(batch.metadata.distribution, batch.parameters))
            batches.append(np.concatenate(parts, axis=1))
        return self.model.runner.on_grid(np.concatenate(batches))


@dataclass(frozen=True, eq=False)
class Scoring:
    """A hindcast beside its observations, and the tasks that score it."""

    hindcast: Hindcast
    truths: dict[str, Field]  # by variable, on the days that are predicted

    @classmethod
    def of(cls, hindcast: Hindcast) -> "Scoring":
        """Reads headers only."""
        metadata, truths = hindcast.model.runner.metadata, {}
        for name in metadata.variables:
            field = observed(hindcast.recipe, name, hindcast.period, metadata.target)
            if not len(shared := np.intersect1d(field.days, hindcast.days)):
                raise InputError(
                    f"{field.location}: {name} is observed on none of the days of {hindcast.period} that "
                    f"{hindcast.name} predicts. Change `periods` or `months`"
                )
            truths[name] = field.during(shared)
        return cls(hindcast, truths)

    @cached_property
    def fingerprint(self) -> str:
        return digest(self.hindcast.fingerprint, [field.fingerprint for field in self.truths.values()])

    def stored(self, kind: str) -> StoredResult:
        return StoredResult(self.hindcast.recipe.workdir, "scores", f"{kind}/{self.hindcast.name}", self.fingerprint)

    @property
    def seconds(self) -> float:
        """About how long one pass over its values takes."""
        sites = len(self.hindcast.model.runner.metadata.sites)
        return len(self.hindcast.days) * sites * len(self.truths) / VALUES_A_SECOND

    @property
    def deterministic(self) -> Task:
        """Writes the validation file, and gives its scores by variable."""
        return self._task("deterministic", score_deterministic)

    @property
    def sampled(self) -> Task | None:
        """Where deterministic values are published, gives a validation file with what sampling would give."""
        drawing = self.hindcast.drawing()
        if drawing is self.hindcast:
            return None
        path = drawing.recipe.workdir / "cache" / "sampled" / drawing.path.name
        return Task(key=f"sampled {drawing.name}", function=drawing.write, argument=path, seconds=self.seconds)

    @property
    def realizations(self) -> Task | None:
        """Gives the scores of its realizations by variable. None if it has no distribution to draw from."""
        if not self.hindcast.model.runner.metadata.distribution.can_be_drawn:
            return None
        return self._task("realizations", score_realizations)

    def _task(self, kind: str, function: Callable[["Scoring"], ByVariable]) -> Task:
        seconds = 0 if self.stored(kind).get() else self.seconds
        return Task(key=f"{kind} {self.hindcast.name}", function=function, argument=self, seconds=seconds)


def score_deterministic(scoring: Scoring) -> ByVariable:
    """Write the validation file, and score its deterministic values."""
    path = scoring.hindcast.write(scoring.hindcast.path)

    def score() -> ByVariable:
        with open_predictions(path) as predicted:
            chance = predicted.get("wet_probability")
            return {name: scores(truth.lazy(), predicted[name], name, chance) for name, truth in scoring.truths.items()}

    return _stored_scores(scoring.stored("deterministic"), score)


def score_realizations(scoring: Scoring) -> ByVariable:
    """Draw ten realizations a batch at a time, and score them."""

    def score() -> ByVariable:
        hindcast = scoring.hindcast.drawing()
        sites = hindcast.model.runner.metadata.sites
        scorers = {name: RealizationScorer(truth.lazy(), name, sites) for name, truth in scoring.truths.items()}
        samplings = [hindcast.sampling(number) for number in range(1, REALIZATIONS + 1)]
        for batch in predict(hindcast.networks, hindcast.reanalysis.series(hindcast.period), hindcast.days):
            drawn = np.stack([batch.sample(sampling) for sampling in samplings], axis=1)
            for position, scorer in enumerate(scorers.values()):
                scorer.add(batch.days, drawn[:, :, position])
        hindcast.networks.close()
        attrs = {"sampling": hindcast.model.sampling, "published_sampling": scoring.hindcast.model.sampling}
        return {name: scorer.scores().assign_attrs(attrs) for name, scorer in scorers.items()}

    return _stored_scores(scoring.stored("realizations"), score)


def _stored_scores(stored: StoredResult, score: Callable[[], ByVariable]) -> ByVariable:
    """Read scores from their file, also when they are new, so that a second run gives the very same."""

    def compute() -> Result:
        tree = xr.DataTree.from_dict(score())
        with atomic(stored.path(".nc")) as part:
            tree.to_netcdf(part, engine="netcdf4")
        return Result([stored.path(".nc")])

    with xr.open_datatree(stored.get_or_compute(compute).files[0], engine="netcdf4", decode_timedelta=False) as tree:
        return {name: node.to_dataset().load().drop_encoding() for name, node in tree.children.items()}
