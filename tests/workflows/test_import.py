"""Networks that are trained in torch in the manner of other tools, exported, and imported."""

import numpy as np
import pytest
import torch
import xarray as xr

from deepesd import predict
from deepesd.model.distributions import chance_of_1_mm, distribution_named
from tests.helpers import deepesd, write
from tests.project import Project, training_data

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]
RAIN = "--head=probability,log-shape,log-scale"


class Rain(torch.nn.Linear):
    def forward(self, inputs):
        logit, log_shape, log_scale = super().forward(inputs.flatten(1)).chunk(3, dim=1)
        return torch.cat([logit.sigmoid(), log_shape, log_scale], dim=1)


class Noisy(torch.nn.Linear):
    def forward(self, inputs):
        mean = super().forward(inputs.flatten(1))
        return mean + torch.randn_like(mean)


class Source:
    """Standardized predictors whose file runs from north to south, and observations whose file does not."""

    def __init__(self, folder):
        self.project = Project(folder, folder)
        self.project.content |= training_data(folder) | {"models": {"tas": {}, "pr": {"sampling": "stochastic"}}}
        rain = xr.load_dataset(folder / "observations" / "pr.nc", decode_times=False)
        rain["pr"] = rain.pr.where(~(rain.pr > 0), (rain.pr - 1) * 0.6 + 0.1)  # with drizzle
        write(rain, folder / "observations" / "pr.nc")
        fields = [xr.load_dataset(folder / "reanalysis" / f"{name}.nc")[name].squeeze() for name in ("ta", "psl")]
        inputs = np.stack([field.sel(time=slice("2001", "2004")) for field in fields], axis=1)[:, :, ::-1]
        self.inputs = torch.tensor((inputs - inputs.mean(axis=0)) / inputs.std(axis=0), dtype=torch.float32)

    def observed(self, name):
        self.field = xr.load_dataset(self.project.folder / "observations" / f"{name}.nc")[name][: len(self.inputs)]
        self.land = self.field.notnull().all("time").values
        return torch.tensor(self.field.values[:, self.land], dtype=torch.float32)

    def exported(self, network, loss=None):
        optimizer = torch.optim.LBFGS(network.parameters(), max_iter=60, line_search_fn="strong_wolfe")

        def step():
            optimizer.zero_grad()
            (value := loss(network(self.inputs))).backward()
            return value

        if loss:
            optimizer.step(step)
        path = self.project.folder / "m.onnx"
        torch.onnx.export(network.eval(), (self.inputs[:2],), path, dynamic_shapes=({0: "batch"},), verbose=False)
        return path

    def predictions(self, values):
        field = xr.full_like(self.field, np.nan)
        field.values[:, self.land] = values.detach().numpy()
        return write(field.to_dataset(), self.project.folder / "theirs.nc")

    def imported(self, name, *options, expect=0):
        command = ["import-model", self.project.path, self.project.folder / "m.onnx", f"--model={name}", "--overwrite"]
        return deepesd(*command, *options, expect=expect).stderr


@pytest.fixture
def source(tmp_path):
    torch.manual_seed(0)
    return Source(tmp_path)


def test_rows_in_another_order_are_noticed_and_can_be_said(source, tmp_path):
    observed = source.observed("tas")
    network = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(50, observed.shape[1]))
    source.exported(network, lambda values: ((values - observed) ** 2).mean())
    theirs = source.predictions(network(source.inputs))
    for wrong in ([], ["--north-first"], ["--output-north-first"]):
        assert "clearly better with --input-north-first alone" in source.imported("tas", "--head=value", *wrong)
    card = (tmp_path / "work" / "models" / "tas" / "model.json").read_text()
    assert "is not what the imported network gives" in source.imported(
        "tas", "--head=value", "--check", theirs, expect=2
    )
    assert (tmp_path / "work" / "models" / "tas" / "model.json").read_text() == card
    said = source.imported("tas", "--head=value", "--input-north-first", "--check", theirs)
    assert "holds the model's expected values" in said
    assert "warning" not in said
    ours = predict(tmp_path / "work" / "models" / "tas", tmp_path / "reanalysis", tmp_path / "a.nc", period="2001/2004")
    np.testing.assert_allclose(xr.load_dataset(ours).tas - 273.15, xr.load_dataset(theirs).tas, atol=0.01)

    with torch.no_grad():
        network[1].weight.zero_()
    source.exported(network)
    assert "has no skill" in source.imported("tas", "--head=value", "--input-north-first")


def test_another_wet_threshold_is_noticed_and_can_be_said(source, tmp_path):
    excess = source.observed("pr") - 0.1
    wet = excess > 0

    def loss(outputs):
        chance, log_shape, log_scale = outputs.chunk(3, dim=1)
        amounts = torch.distributions.Gamma(log_shape.exp(), (-log_scale).exp()).log_prob(excess.clamp(1e-3))
        return -torch.where(wet, (chance + 1e-6).log() + amounts, (1 - chance + 1e-6).log()).mean()

    source.exported(network := Rain(50, 3 * excess.shape[1]), loss)
    chance, log_shape, log_scale = network(source.inputs).chunk(3, dim=1)
    drawn = torch.bernoulli(chance) * (torch.distributions.Gamma(log_shape.exp(), (-log_scale).exp()).sample() + 0.1)
    theirs = source.predictions(drawn)
    assert "give --wet-threshold 0.1" in source.imported("pr", RAIN, "--input-north-first")
    assert "--wet-threshold" in source.imported("pr", RAIN, "--input-north-first", "--check", theirs, expect=2)
    said = source.imported("pr", RAIN, "--input-north-first", "--wet-threshold=0.1", "--check", theirs)
    assert "as random draws" in said
    assert "warning" not in said
    path = predict(tmp_path / "work" / "models" / "pr", tmp_path / "reanalysis", tmp_path / "a.nc", period="2001/2004")
    ours = xr.load_dataset(path).pr.values[:, source.land] * 86400
    assert ours[ours > 0].min() == pytest.approx(0.1, abs=0.02)
    assert ours.mean() == pytest.approx(float(drawn.mean()), rel=0.03)
    parameters = torch.stack([chance.logit(1e-6), log_shape, log_scale], dim=1)[:, None].detach().numpy()
    of_1_mm = chance_of_1_mm(distribution_named("bernoulli-gamma", 0.1), parameters)
    assert of_1_mm.mean() == pytest.approx((drawn >= 1).float().mean().item(), abs=0.005)


def test_a_graph_that_draws_its_own_noise_is_refused(source, tmp_path):
    source.exported(Noisy(50, source.observed("tas").shape[1]))
    assert "draws its own random numbers (RandomNormal" in source.imported("tas", "--head=value", expect=2)
    assert not (tmp_path / "work" / "models" / "tas").exists()
