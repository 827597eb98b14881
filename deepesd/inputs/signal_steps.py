"""Plan a model's change signal for one run: which statistics it needs, and the steps that take them."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from deepesd.compute.steps import Step
from deepesd.errors import InputError
from deepesd.inputs.driving_run import DrivingRun, PlannedStatistic, SourceDays
from deepesd.inputs.gcm_fields import own_variable_coverage
from deepesd.inputs.run_statistics import monthly_area_means, monthly_maps
from deepesd.inputs.signals import AnchoredSignal, DriverSignal, NetworkMeans, NetworkSignal, network_means
from deepesd.model.runner import Runner, SavedModel
from deepesd.recipe.sections import ModelSection
from deepesd.regrid.coarse import CoarseCells
from deepesd.storage import digest

SMOOTHING_YEARS = 31


def anchored_signal(run: DrivingRun, experiment: str, days: np.ndarray, rain_rate: float) -> AnchoredSignal:
    plan = partial(run.statistic, monthly_area_means)
    return AnchoredSignal(run.slow_change(plan, experiment, days, SMOOTHING_YEARS), rain_rate)


@dataclass(frozen=True, eq=False, kw_only=True)
class SignalPlanner:
    """Of one model on one run."""

    run: DrivingRun
    section: ModelSection
    runner: Runner
    sampling: str
    table: pd.DataFrame  # the catalogs

    def signal(self, experiment: str, days: np.ndarray) -> NetworkSignal:
        match self.section.signal:
            case "network":
                return NetworkSignal()
            case "anchored":
                return anchored_signal(self.run, experiment, days, self.section.rain_rate)
            case "driver":
                return self._driver_signal(experiment, days)
        raise InputError(f"the signal {self.section.signal!r} is unknown")

    def _driver_signal(self, experiment: str, days: np.ndarray) -> DriverSignal:
        cells, own_runs = self._own_variables
        own = []
        for run in own_runs:
            own.append(run.slow_change(partial(run.statistic, monthly_maps), experiment, days, SMOOTHING_YEARS))
        network = self.run.slow_change(self._network_means, experiment, days, SMOOTHING_YEARS)
        return DriverSignal(network, tuple(own), cells)

    @cached_property
    def _own_variables(self) -> tuple[CoarseCells, list[DrivingRun]]:
        """The GCM's cells that hold the sites, and its own variables on them. They pass through the cache too."""
        run, metadata = self.run, self.runner.metadata
        covered = [own_variable_coverage(run.recipe, self.table, run.coverage, name) for name in metadata.variables]
        cells = CoarseCells.of(covered[0].reference_grid, *metadata.site_lat_lon())
        on_cells = replace(run.predictors, context_days=(0,), regrid="nearest", grid=cells.centres)
        return cells, [
            DrivingRun(run.recipe, replace(on_cells, channels=coverage.request.channels), coverage, run.planned)
            for coverage in covered
        ]

    def _network_means(self, source: SourceDays) -> str:
        run, cells = self.run, self._own_variables[0]
        key = f"network_means-{digest(self.runner.hash, self.sampling, source.experiment, source.fingerprint)}"
        if key not in run.planned:
            window = run.window(source.experiment, source.days)
            task = NetworkMeans(
                model=SavedModel(self.runner.folder, self.runner.hash),
                sampling=self.sampling,
                series=run.network_series(window),
                harmonizer=window.harmonizer,
                days=source.days,
                cells=cells,
                device=run.recipe.cluster.device,
            )
            step = Step(
                key=key,
                function=network_means,
                argument=task,
                inputs=run.steps(window.harmonizer.keys),
                after=run.reading(window.source),
            )
            run.planned[key] = PlannedStatistic(step, (window.source, *run.sources(window.harmonizer.keys)))
        return key
