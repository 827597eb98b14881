"""A model's predictions from the reanalysis of days that it has not seen, and their validation file."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path

import netCDF4
import numpy as np
import xarray as xr

from deepesd import __version__
from deepesd.days import Period
from deepesd.evaluate.validation import FOLDS, TEST
from deepesd.inputs.folds import FoldModel, fold_models
from deepesd.inputs.predictor_series import PredictorSeries
from deepesd.inputs.reader_version import reader_version
from deepesd.inputs.reanalysis import Reanalysis
from deepesd.inputs.trained_models import TrainedModel, training_period
from deepesd.model.distributions import wet_probability
from deepesd.model.draws import Sampling
from deepesd.model.runner import Runner
from deepesd.model.sampling import sample
from deepesd.publish.saving import save
from deepesd.read.field import labelled
from deepesd.read.lazy import lazy_stack
from deepesd.recipe.schema import Recipe, required
from deepesd.storage import digest

FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False, kw_only=True)
class Hindcast:
    """A model on the test period, or its folds, each on the days that were held out from it."""

    model: TrainedModel
    held_out: str  # TEST or FOLDS
    reanalysis: Reanalysis
    period: Period  # the days lie in it
    days: np.ndarray
    inputs: str  # the fingerprint of the period's predictors
    networks: str | list[str]  # the model's hash, with those of its folds

    @classmethod
    def of_test_period(cls, recipe: Recipe, model: TrainedModel) -> "Hindcast":
        """Reads headers only."""
        period = required(recipe.periods.test, "periods.test", "to validate on")
        reanalysis = replace(Reanalysis.of(recipe, model.predictors), may_start_workers=False)
        return cls(
            model=model,
            held_out=TEST,
            reanalysis=reanalysis,
            period=period,
            days=reanalysis.days(period),
            inputs=reanalysis.fingerprint(period),
            networks=model.runner.hash,
        )

    @classmethod
    def of_folds(cls, recipe: Recipe, model: TrainedModel) -> "Hindcast | None":
        """None if the model has no folds."""
        if not (folds := fold_models(recipe, model)):
            return None
        reanalysis = replace(Reanalysis.of(recipe, model.predictors), may_start_workers=False)
        return cls(
            model=model,
            held_out=FOLDS,
            reanalysis=reanalysis,
            period=training_period(model),
            days=np.concatenate([fold.days for fold in folds]),
            inputs=reanalysis.fingerprint(training_period(model)),
            networks=[model.runner.hash, *(fold.runner.hash for fold in folds)],
        )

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
        inputs = self.inputs, reader_version()
        return digest(FORMAT_VERSION, self.networks, inputs, self.model.sampling, self.recipe.seed)

    def drawing(self) -> "Hindcast":
        """Where deterministic values are published, the same with what `stochastic` would give."""
        if self.model.sampling == "deterministic" and self.model.runner.metadata.distribution.can_be_drawn:
            return replace(self, model=replace(self.model, sampling="stochastic"))
        return self

    def sampling(self, realization: int = 1) -> Sampling:
        """All models take the same random key, as they do for one member in `produce`."""
        mode, calendar = self.model.sampling, self.reanalysis.calendar
        return Sampling(mode, self.recipe.seed, "reanalysis", "evaluation", realization, calendar=calendar)

    def years(self) -> list["HindcastYear"]:
        if self.held_out == TEST:
            parts = [FoldModel(self.model.runner, self.days)]
        else:  # loaded where they are used, since a runner travels as its path, without the model's weather
            parts = fold_models(self.recipe, self.model)
        series = self.reanalysis.series(self.period)
        return [HindcastYear(part.runner, year, days) for part in parts for days, year in series.years(part.days)]

    def write(self, path: Path) -> Path:
        """Write a validation file, unless it is up to date."""
        if has_fingerprint(path, self.fingerprint):
            return path
        how = "" if self.held_out == TEST else ", out of fold"
        predicted = self._predictions().assign_attrs(
            title=f"Predictions of the model {self.model.name} from the reanalysis, for {self.period}{how}",
            deepesd_version=__version__,
            deepesd_format_version=str(FORMAT_VERSION),
            deepesd_model_hash=self.model.runner.hash,
            deepesd_sampling=self.model.sampling,
            deepesd_fingerprint=self.fingerprint,
        )
        save(predicted, path)
        close_network()
        return path

    def _predictions(self) -> xr.Dataset:
        """Lazy: each variable, each as it would be published, and the wet probability."""
        metadata, sampling = self.model.runner.metadata, self.sampling()
        names = [*metadata.variables, *(f"{name}_sampled" for name in metadata.variables)]
        if metadata.distribution.has_dry_days:
            names.append("wet_probability")
        shape = len(names), *metadata.target.shape
        values = lazy_stack([(partial(year.maps, sampling), (len(year.days), *shape)) for year in self.years()])
        fields = {}
        for position, name in enumerate(names):
            variable = metadata.variables[position % len(metadata.variables)]
            fields[name] = labelled(values[:, position], variable, self.days, sampling.calendar, metadata.target)
        if "wet_probability" in fields:
            fields["wet_probability"].attrs = {"long_name": "probability of at least 1 mm", "units": "1"}
        return xr.Dataset(fields)


@dataclass(frozen=True, eq=False)
class HindcastYear:
    """The days of one year that one network predicts."""

    runner: Runner
    series: PredictorSeries
    days: np.ndarray

    def parameters(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Some days at a time, with the parameters of their distributions."""
        inputs = self.series.network_inputs(self.series.values(), self.days, self.runner.metadata.statistics)
        for batch, parameters in _opened(self.runner).in_batches(inputs, self.days):
            yield self.days[batch], parameters

    def maps(self, sampling: Sampling) -> np.ndarray:
        metadata, batches = self.runner.metadata, []
        for days, parameters in self.parameters():
            parts = [
                sample(metadata, parameters, days, how) for how in (replace(sampling, mode="deterministic"), sampling)
            ]
            if metadata.distribution.has_dry_days:
                parts.append(wet_probability(parameters))
            batches.append(np.concatenate(parts, axis=1))
        return self.runner.on_grid(np.concatenate(batches))


@lru_cache(maxsize=1)
def _opened(runner: Runner) -> Runner:
    """A copy that holds the session, so that only one network's weights are in memory at a time."""
    return Runner(runner.folder, runner.hash, runner.metadata)


def close_network() -> None:
    _opened.cache_clear()


def has_fingerprint(path: Path, fingerprint: str) -> bool:
    with suppress(OSError, AttributeError), netCDF4.Dataset(path) as file:
        return bool(file.deepesd_fingerprint == fingerprint)
    return False


def predict_test_period(recipe: Recipe, model: TrainedModel, path: Path) -> Path:
    return Hindcast.of_test_period(recipe, model).write(path)


def open_predictions(path: Path) -> xr.Dataset:
    """Lazily, a year at a time."""
    file = xr.open_dataset(path, engine="netcdf4", cache=False)
    chunked = file.chunk({dim: 366 if dim == "time" else -1 for dim in file.dims})
    chunked.set_close(file.close)
    return chunked
