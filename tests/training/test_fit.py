import logging
import os
import signal
import time
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from deepesd.errors import InputError, WorkError
from deepesd.training import data as data_module
from deepesd.training.entry import fit_one_network
from deepesd.training.fit import Checkpoint, split_days
from deepesd.training.settings import Network
from tests.helpers import ROOT, exit_code_of
from tests.training.helpers import fit, predict, problem

# Dropout, batch norm and a second network: everything that has state.
STATEFUL = {"architecture": "unet", "filters": 4, "levels": 2, "networks": 2, "training": {"max_epochs": 4}}


def model_bytes(folder):
    return (folder / "model.onnx").read_bytes()


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    return fit(folder, problem(), **STATEFUL)["history"], model_bytes(folder)


def test_the_seed_alone_decides_the_file(tmp_path, unbroken):
    state = torch.manual_seed(123).get_state()
    fit(tmp_path / "same", problem(), **STATEFUL)
    fit(tmp_path / "other", problem(), seed=1, **STATEFUL)
    assert model_bytes(tmp_path / "same") == unbroken[1] != model_bytes(tmp_path / "other")
    assert torch.equal(torch.get_rng_state(), state)
    assert str(ROOT).encode() not in unbroken[1]


def fit_until_killed(folder):
    Checkpoint.is_due = lambda *_: True
    epochs = []

    def die(epoch, *_):
        epochs.append(epoch)
        if len(epochs) == 6:
            os.kill(os.getpid(), signal.SIGKILL)

    fit(folder, problem(), progress=die, **STATEFUL)


def test_a_killed_fit_resumes_to_the_same_file(tmp_path, unbroken):
    assert exit_code_of(fit_until_killed, tmp_path) == -signal.SIGKILL
    assert not (tmp_path / "model.onnx").exists()
    epochs = []
    report = fit(tmp_path, problem(), progress=lambda epoch, *_: epochs.append(epoch), **STATEFUL)
    assert epochs == [3, 4]
    assert (report["history"], model_bytes(tmp_path)) == unbroken


@pytest.mark.parametrize("keys", [STATEFUL, STATEFUL | {"single_site": True}, STATEFUL | {"rank": 2}])
def test_networks_fitted_apart_are_assembled_as_in_an_unbroken_run(tmp_path, monkeypatch, keys):
    # A clock that counts the optimizer's steps, so that the seconds can be compared exactly.
    steps, step = [], torch.optim.AdamW.step
    monkeypatch.setattr(torch.optim.AdamW, "step", lambda optimizer: steps.append(step(optimizer)))
    monkeypatch.setattr(time, "process_time", lambda: float(len(steps)))
    data, network = problem(days=60, target=(1, 4)), Network(variables=("tas",), **keys)
    whole = fit(tmp_path / "whole", data, **keys)
    for number in (1, 0):
        fit_one_network(network, data, 0, number, tmp_path / "checkpoints")
    steps.clear()
    assert fit(tmp_path, data, **keys) == whole
    assert whole["cpu_seconds"] > 0 and not steps
    assert model_bytes(tmp_path) == model_bytes(tmp_path / "whole")
    with pytest.raises(InputError, match="no network 2"):
        fit_one_network(network, data, 0, 2, tmp_path / "checkpoints")


@pytest.mark.parametrize("damage", [lambda b: b[:500], lambda b: b"", lambda b: b[:200] + b"\xff" * 99 + b[299:]])
def test_a_damaged_checkpoint_is_ignored(tmp_path, unbroken, caplog, damage):
    fit(tmp_path, problem(), **STATEFUL)
    saved = tmp_path / "checkpoints" / "network0.npz"
    saved.write_bytes(damage(saved.read_bytes()))
    with caplog.at_level(logging.WARNING):
        fit(tmp_path, problem(), **STATEFUL)
    assert "is damaged" in caplog.text
    assert model_bytes(tmp_path) == unbroken[1]


def test_early_stopping_keeps_the_best_epoch(tmp_path):
    data = problem()
    noise = replace(data, targets=np.random.default_rng(1).permutation(data.targets))
    training = {"preset": "paper", "learning_rate": 0.01, "patience": 3}
    history = fit(tmp_path / "stopped", noise, training=training)["history"][0]
    best = history["best_epoch"]
    assert best == np.argmin(history["validation"]) + 1 == len(history["train"]) - 3
    fit(tmp_path / "cut", noise, training=training | {"max_epochs": best})
    assert model_bytes(tmp_path / "stopped") == model_bytes(tmp_path / "cut")


@given(st.integers(10, 20_000), st.floats(0, 0.5, allow_subnormal=False))
def test_every_day_is_on_one_side_of_the_split(count, fraction):
    training, validation = split_days(count, fraction, np.random.default_rng(0))
    assert sorted([*training, *validation]) == list(range(count))
    assert abs(len(validation) - fraction * count) <= 14 and (len(validation) > 0) == (fraction > 0)


@pytest.mark.parametrize("keys", [{"filters": [1], "training": {"max_epochs": 1}}, {"architecture": "glm1"}])
def test_memory_maps_are_streamed(tmp_path, monkeypatch, keys):
    monkeypatch.setattr(data_module, "BLOCK_VALUES", 1 << 16)
    data = problem(days=3000, grid=(20, 20), channels=4)
    fit(tmp_path / "loaded", data, **keys)
    for name in ("inputs", "targets"):
        np.save(tmp_path / name, getattr(data, name))
        data = replace(data, **{name: np.load(tmp_path / f"{name}.npy", mmap_mode="r")})
    tracemalloc.start()
    fit(tmp_path / "mapped", data, **keys)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < data.inputs.nbytes / 5
    np.testing.assert_array_equal(*(predict(tmp_path / name, data.inputs[:9]) for name in ("loaded", "mapped")))


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("inputs", np.nan, "predictors of the day 20000108"),
        ("targets", np.inf, "observations of the day 20000108"),
        ("inputs", 1e30, r"loss became .* predictors reach 1e\+30"),
    ],
)
def test_non_finite_numbers_stop_the_fit_with_their_cause(tmp_path, name, value, message):
    data = problem()
    getattr(data, name)[7] = value
    with pytest.raises(WorkError, match=message):
        fit(tmp_path, data, training={"max_epochs": 2})
    assert not (tmp_path / "model.onnx").exists()


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
def test_cuda_never_falls_back_to_the_cpu(tmp_path):
    with pytest.raises(InputError, match="device is cuda, but PyTorch"):
        fit(tmp_path, problem(), training={"device": "cuda"})
