"""Small synthetic problems whose answer is known."""

import numpy as np

from deepesd.model.runner import open_session
from deepesd.training.data import TrainingData
from deepesd.training.entry import fit_and_export
from deepesd.training.settings import Network

JOINT = ("tasmin", "tas", "tasmax")


def problem(variables=("tas",), days=240, grid=(4, 5), channels=2, target=(5, 6), gaps=0.1):
    """Each site follows the first channel at its nearest cell. A corner of the target is sea."""
    random = np.random.default_rng(0)
    inputs = random.normal(size=(days, channels, *grid)).astype("f4")
    lon, lat = np.meshgrid(np.arange(grid[1]) - 2.0, np.arange(grid[0]) + 40.0)
    index = np.arange(2, target[0] * target[1])
    row, column = np.unravel_index(index, target)
    row, column = 0.57 + 0.4 * row / max(1, target[0] / 5), 0.57 + 0.4 * column / max(1, target[1] / 6)
    signal = inputs[:, 0, np.rint(row).astype(int), np.rint(column).astype(int)][:, None]
    shape = (days, len(variables), len(index))
    if variables == ("pr",):
        wet = random.random(shape) < 1 / (1 + np.exp(-2 * signal))
        targets = wet * (1 + random.gamma(2, np.exp(0.5 * signal + 1)))
    else:
        targets = 10 + 3 * signal + 4 * np.arange(len(variables))[:, None] + random.normal(0, 0.5, shape)
    targets[random.random(shape) < gaps] = np.nan
    dates = 20000101 + np.arange(days)
    return TrainingData(
        inputs=inputs,
        targets=targets.astype("f4"),
        days=dates,
        input_lat=lat,
        input_lon=lon,
        site_lat=row + 40,
        site_lon=column - 2,
        site_index=index,
        target_shape=target,
    )


def fit(folder, data, variables=("tas",), seed=0, progress=None, **keys):
    network = Network(variables=variables, **keys)
    return fit_and_export(network, data, seed, folder, folder / "checkpoints", progress)


def predict(folder, inputs):
    return open_session(folder / "model.onnx").run(["parameters"], {"predictors": np.asarray(inputs, "f4")})[0]


def rmse(folder, data):
    return np.sqrt(np.nanmean((predict(folder, data.inputs)[:, :, 0] - data.targets) ** 2))
