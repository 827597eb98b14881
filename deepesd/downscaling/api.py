"""A trained model, for use from Python."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from deepesd.days import month_count_of, month_of, runs_of, year_of
from deepesd.downscaling.predict import GivenInputs, Networks, predict
from deepesd.downscaling.signal import MonthlySignal, nearest_temperature
from deepesd.errors import InputError
from deepesd.harmonize.context import context_names
from deepesd.harmonize.monthly import Moments, standardize, standardized_by
from deepesd.model.draws import Sampling
from deepesd.model.runner import Runner
from deepesd.model.sampling import require_mode
from deepesd.read.field import labelled
from deepesd.targets import RAIN_RATE, SIGNALS

if TYPE_CHECKING:
    import dask.array
    import xarray as xr

    from deepesd.model.labelled_inputs import LabelledInputs


class Model:
    """A trained model, ready to predict. It needs neither torch nor the data that it was trained on.

    Make one with `Model.load`, and downscale with `Model.predict`.

    Examples
    --------
    >>> model = deepesd.Model.load("deepesd-demo/results/models/tas")
    """

    def __init__(self, runner: Runner) -> None:
        self._runner = runner

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "Model":
        """Open a model folder, and check its files against their checksums.

        Parameters
        ----------
        path : str or path
            A folder that `train` or `import-model` wrote, such as `<workdir>/models/tas`.

        Returns
        -------
        Model
            Its network is opened when it first predicts.

        Raises
        ------
        InputError
            If the folder is no model, is damaged, or was written by a newer release.

        Examples
        --------
        >>> model = deepesd.Model.load("deepesd-demo/results/models/tas")
        """
        return cls(Runner.load(Path(path)))

    def __repr__(self) -> str:
        metadata = self._runner.metadata
        channels = ", ".join(metadata.predictors.channels)
        return f"<Model of {', '.join(metadata.variables)} at {len(metadata.sites)} sites, from {channels}>"

    def predict(
        self,
        predictors: "xr.Dataset",
        *,
        sampling: str = "deterministic",
        seed: int = 0,
        realization: int = 1,
        signal: str = "network",
        rain_rate: float = RAIN_RATE,
    ) -> "xr.Dataset":
        """Downscale daily predictors. Nothing is computed until a value is asked for.

        Parameters
        ----------
        predictors : xarray.Dataset
            Daily fields on the model's grid: a reanalysis, or what `open_predictors` returns for a GCM. Axes may have
            any names, order and direction, and values any convertible units. A channel such as `ta850` is a variable
            of that name, or a level of `ta` or of one of its other names.
        sampling : {"deterministic", "stochastic-amount", "stochastic", "coherent", "weather"}
            How the predicted distributions become values, as the recipe's `models.<name>.sampling`.
            `weather` needs a model that was trained with `periods.folds`.
        seed, realization : int
            Which random numbers to take. With the recipe's own, the values are those that `produce` publishes.
        signal : {"network", "anchored", "driver"}
            Where the slow change comes from. The last two need the predictors that `open_predictors` gives for a
            recipe with that `signal`, since they take the whole run and its reference period. The correction of
            `driver` is made for the recipe's `sampling`, so give the same one here.
        rain_rate : float
            Under `anchored`, the per cent by which rain amounts grow for each kelvin of warming.

        Returns
        -------
        xarray.Dataset
            The model's variables on its target grid or stations, in CMIP units.

        Raises
        ------
        InputError
            If a channel is missing, or the grid, units, months or standardization are not the model's;
            if it does not offer the `sampling`; or if the predictors lack what the `signal` needs.
        WorkError
            When values are computed, if a predictor has missing values or the network gives non-finite ones.

        Examples
        --------
        >>> recipe = deepesd.Recipe.load("deepesd-demo/recipe.yaml")
        >>> predictors = deepesd.open_predictors(recipe, "SYNTH-B", "ssp585")
        >>> rain = deepesd.Model.load("deepesd-demo/results/models/pr").predict(predictors, sampling="coherent")
        """
        import dask.array

        from deepesd.model.labelled_inputs import LabelledInputs

        metadata = self._runner.metadata
        require_mode(metadata, sampling)
        given = LabelledInputs(predictors)
        days, calendar = given.days, given.calendar
        if unseen := sorted(set(month_of(days).tolist()) - set(metadata.predictors.months)):
            raise InputError(f"the model knows the months {list(metadata.predictors.months)}, and not {unseen}")
        inputs = given.stacked(metadata.predictors)
        settings = Sampling(
            sampling,
            seed=seed,
            member=predictors.attrs.get("member", ""),
            experiment=predictors.attrs.get("experiment", ""),
            realization=realization,
            calendar=calendar,
        )
        is_raw = predictors.attrs.get("stage") != "standardized"
        if not is_raw:
            self._refuse_other_standardization(predictors)
        slow = self._signal_values(given, signal)
        prediction = _YearlyPrediction(self._runner, settings, is_raw=is_raw, signal=signal, rain_rate=rain_rate)
        years = tuple(run.stop - run.start for run in runs_of(year_of(days)))
        # Each argument goes with its axes: time, then channels and grid, or variables and sites.
        arguments = [dask.array.from_array(days, (years,)), "t", inputs.rechunk((years, -1, -1, -1)), "tcyx"]
        if slow is not None:
            arguments += [slow.rechunk({0: years, 1: -1}), "tab"[: slow.ndim]]
        values = dask.array.blockwise(
            prediction.run,
            "tvs",
            *arguments,
            new_axes={"v": len(metadata.variables), "s": metadata.target.size},
            concatenate=True,
            meta=np.empty((0, 0, 0), np.float32),
        ).reshape(len(days), -1, *metadata.target.shape)
        fields = [labelled(values[:, i], v, days, calendar, metadata.target) for i, v in enumerate(metadata.variables)]
        return fields[0].to_dataset().assign({field.name: field for field in fields[1:]})

    def _refuse_other_standardization(self, predictors: "xr.Dataset") -> None:
        metadata = self._runner.metadata
        for position, channel in enumerate(metadata.predictors.channels):
            mean, sd = standardized_by(metadata.statistics.training, position)
            for name in set(context_names([channel], metadata.predictors.context_days)) & set(predictors):
                stated = predictors[name].attrs.get("standardized_by", (mean, sd))
                if not np.allclose(stated, (mean, sd), rtol=0, atol=1e-3 * sd):
                    raise InputError(
                        f"{name} was standardized by other statistics than this model's, as of another training "
                        'period. Give `open_predictors` this `model`, or take the stage "harmonized"'
                    )

    def _signal_values(self, given: "LabelledInputs", signal: str) -> "dask.array.Array | None":
        """The slow change (days, channels) for `anchored`, or the correction (days, variables, sites) for `driver`."""
        import dask.array

        metadata, predictors = self._runner.metadata, given.dataset
        if signal not in SIGNALS:
            raise InputError(f"the signal {signal!r} is not among {', '.join(SIGNALS)}")
        if signal == "quantile-delta":
            raise InputError("quantile-delta runs the network over the whole run first, which only `produce` does")
        if signal == "network":
            return None
        if signal == "anchored" and "slow_change" in predictors.coords:
            nearest_temperature(metadata.predictors.channels)  # refuses channels that hold none
            change = given.along_time("slow_change").sel(channel=list(metadata.predictors.channels))
            return dask.array.asarray(change.data)
        names = [f"{variable}_correction" for variable in metadata.variables]
        own = [name for name in names if name in predictors.coords and predictors[name].model_hash == self._runner.hash]
        if signal == "driver" and own == names:
            return dask.array.stack([given.along_time(name).data for name in names], axis=1)
        raise InputError(
            f"the predictors do not hold what the signal {signal} needs: take them from open_predictors, with a "
            f"recipe in which this model has `signal: {signal}`"
        )


@dataclass(frozen=True)
class _YearlyPrediction:
    runner: Runner
    sampling: Sampling
    is_raw: bool  # the inputs are not standardized yet
    signal: str
    rain_rate: float

    def run(self, days: np.ndarray, inputs: np.ndarray, slow: np.ndarray | None = None) -> np.ndarray:
        """Predict one year, as (days, variables, cells). `slow` is each day's slow change, or its correction."""
        metadata = self.runner.metadata
        if self.is_raw:
            training = metadata.statistics.training
            copies = (len(metadata.predictors.context_days), 1, 1)
            inputs = standardize(inputs, Moments(np.tile(training.mean, copies), np.tile(training.sd, copies)))
        months, first_rows = np.unique(month_count_of(days), return_index=True)
        signal = None
        if slow is not None and self.signal == "anchored":
            signal = MonthlySignal.anchored(metadata, months, slow[first_rows], self.rain_rate)
        elif slow is not None:
            signal = MonthlySignal(months=months, output_correction=slow[first_rows])
        batches = predict(Networks(self.runner), GivenInputs(inputs, days), days, signal)
        values = np.concatenate([batch.sample(self.sampling) for batch in batches])
        return self.runner.on_grid(values).reshape(len(days), len(metadata.variables), -1)
