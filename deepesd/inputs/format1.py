"""Judge models and files of format 1 by their values, since they record no checksum of their inputs."""

from contextlib import ExitStack
from pathlib import Path

import netCDF4
import numpy as np

from deepesd.downscaling.harmonize import Statistics
from deepesd.downscaling.job import Job, downscale
from deepesd.downscaling.predict import GivenInputs, Networks, predict
from deepesd.errors import WorkError
from deepesd.model.calibrate import calibrated
from deepesd.model.metadata import ModelMetadata, ReanalysisStatistics
from deepesd.model.runner import Runner
from deepesd.publish.writer import FILL
from deepesd.storage import scratch
from deepesd.training.data import TrainingData

_ROUNDING = 1e-5  # relative; another kind of processor rounds a network's sums differently
_SAME_DEPENDENCE = 0.01  # in the correlation of two sites; another kind of processor rounds differently
_SAME_MEAN = 0.5  # standard deviations of the observations
_SAMPLED_DAYS = 400
_SAMPLED_SITES = 200


def files_with_todays_values(job: Job, statistics: Statistics) -> set[str]:
    """Downscale the job again, and return the paths of its published files that hold those values."""
    same = set()
    for group in job.in_groups():
        agreeing = {file.path for file in group.files}
        with ExitStack() as open_files:
            stored = {file: open_files.enter_context(netCDF4.Dataset(job.root / file.path)) for file in group.files}
            try:
                for file, days, values in downscale(group, statistics):
                    first = int(np.searchsorted(job.days, days[0]))
                    published = stored[file][file.variable][first : first + len(days)].filled(FILL)
                    if not np.allclose(published, job.runner_of(file).on_grid(values, FILL), _ROUNDING, atol=1e-9):
                        agreeing.discard(file.path)
            except WorkError:  # today's values could not be published at all
                continue
        same |= agreeing
    return same


def v1_model_matches_data(runner: Runner, data: TrainingData, statistics: ReanalysisStatistics, cache: Path) -> bool:
    """Say whether all that a model holds of its training data agrees with these: statistics, calibration and mean."""
    stored = runner.metadata
    if not np.array_equal(stored.sites, data.site_index) or stored.provenance.training_days != len(data.days):
        return False
    for old, new in (
        (stored.statistics.training, statistics.training),
        (stored.statistics.reference, statistics.reference),
    ):
        if not np.allclose([old.mean, old.sd], [new.mean, new.sd], rtol=1e-6, atol=0, equal_nan=True):
            return False
    with scratch(cache) as room:
        again = calibrated(
            stored, runner.folder, inputs=data.inputs, targets=data.targets, days=data.days, scratch=room
        )
    return _same_calibration(stored, again) and _predicts_the_mean(runner, data)


def _same_calibration(stored: ModelMetadata, again: ModelMetadata) -> bool:
    old_wet, new_wet = stored.wet_logit, again.wet_logit
    if old_wet is not None and new_wet is not None and not np.allclose(old_wet, new_wet, atol=1e-3):
        return False
    if not stored.dependence or not again.dependence:
        return True
    some = np.linspace(0, len(stored.sites) - 1, _SAMPLED_SITES).astype(int)
    old, new = stored.dependence.loadings[some], again.dependence.loadings[some]
    return np.allclose(old @ old.T, new @ new.T, atol=_SAME_DEPENDENCE)


def _predicts_the_mean(runner: Runner, data: TrainingData) -> bool:
    rows = np.unique(np.linspace(0, len(data.days) - 1, _SAMPLED_DAYS).astype(int))
    batches = predict(Networks(runner), GivenInputs(data.inputs, data.days), data.days[rows])
    predicted = np.concatenate([runner.metadata.distribution.mean(batch.parameters) for batch in batches])
    observed = data.targets[rows]
    bias = np.nanmean(predicted - observed, axis=(0, 2))
    return bool((np.abs(bias) <= _SAME_MEAN * np.nanstd(observed, axis=(0, 2))).all())
