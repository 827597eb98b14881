"""Layers that a new architecture might bring: frozen ones, and those that our translator does not know."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import onnx
import pytest
import torch
from torch import nn

from deepesd.errors import WorkError
from deepesd.training.architectures import ARCHITECTURES, Cnn
from deepesd.training.export.translate import try_export
from deepesd.training.fit import Checkpoint
from tests.conftest import ROOT
from tests.training.helpers import fit, predict, problem, rmse

TRAINING = {"max_epochs": 8, "batch_size": 16, "learning_rate": 0.01}


@pytest.fixture
def change_body(monkeypatch):
    """Make cnn10 a small network whose body the given function has changed."""

    def register(change):
        @dataclass(frozen=True, kw_only=True)
        class Changed(Cnn):
            def build(self, data, outputs):
                body, output = super().build(data, outputs)
                change(body)
                return body, output

        monkeypatch.setitem(ARCHITECTURES, "cnn10", Changed(filters=(8, 8), padding="same"))

    return register


def test_a_frozen_layer_stays_while_the_rest_trains_and_resumes(tmp_path, monkeypatch, change_body):
    frozen = []
    change_body(lambda body: frozen.append(body[0].requires_grad_(False).weight.numpy().copy()))
    data = problem()
    fit(tmp_path / "whole", data, training=TRAINING)
    assert rmse(tmp_path / "whole", data) < 0.7 * np.nanstd(data.targets)
    exported = (tmp_path / "whole" / "model.onnx").read_bytes()
    assert frozen[0].tobytes() in exported

    def interrupt(epoch, *_):
        if epoch == 6:
            raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoint, "is_due", lambda *_: True)
    with pytest.raises(KeyboardInterrupt):
        fit(tmp_path / "resumed", data, training=TRAINING, progress=interrupt)
    epochs = []
    fit(tmp_path / "resumed", data, training=TRAINING, progress=lambda epoch, *_: epochs.append(epoch))
    assert epochs == [7, 8]
    assert (tmp_path / "resumed" / "model.onnx").read_bytes() == exported


@pytest.mark.slow
def test_unknown_layers_are_exported_by_torch_without_paths(tmp_path, change_body):
    def change(body):
        body[1], body[3] = nn.GroupNorm(2, 8), nn.GELU()

    change_body(change)
    data = problem()
    for name in "ab":
        report = fit(tmp_path / name, data, training=TRAINING)
    onnx.checker.check_model(tmp_path / "a" / "model.onnx", full_check=True)
    assert report["export_error"] < 1e-4 and rmse(tmp_path / "a", data) < 0.7 * np.nanstd(data.targets)
    one_day, all_days = (predict(tmp_path / "a", inputs) for inputs in (data.inputs[:1], data.inputs))
    np.testing.assert_allclose(one_day, all_days[:1], atol=1e-4)
    exported = (tmp_path / "a" / "model.onnx").read_bytes()
    assert exported == (tmp_path / "b" / "model.onnx").read_bytes()
    for trace in (ROOT, Path(torch.__file__).parent, ".py"):
        assert str(trace).encode() not in exported


def test_options_that_the_translator_lacks_are_not_ignored():
    torch.manual_seed(0)
    layers = nn.Sequential(
        nn.ZeroPad2d((1, -1, 0, 2)), nn.Conv2d(2, 4, 3, padding=2, dilation=2, padding_mode="reflect"), nn.Flatten()
    )
    assert try_export(layers, torch.randn(2, 2, 6, 6)).shape == (2, 4 * 8 * 6)


class Eigenvalues(nn.Module):
    """Trains, but ONNX has no such operator."""

    def forward(self, maps):
        return maps + torch.linalg.eigvalsh(maps @ maps.mT)[..., None]


def test_a_layer_without_an_onnx_form_fails_before_training(tmp_path, change_body):
    change_body(lambda body: body.insert(1, Eigenvalues()))
    epochs = []
    with pytest.raises(WorkError, match="Eigenvalues cannot be exported"):
        fit(tmp_path, problem(), progress=lambda epoch, *_: epochs.append(epoch))
    assert not epochs and not (tmp_path / "model.onnx").exists()
