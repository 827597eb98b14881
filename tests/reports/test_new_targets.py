"""A variable needs only an entry in the table of targets to be evaluated and reported."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from deepesd.days import Period
from deepesd.evaluate.ensemble import EnsembleMember, Run
from deepesd.evaluate.indices import INDICES, indices
from deepesd.evaluate.scores import score_names, scores
from deepesd.evaluate.sites import Regions
from deepesd.evaluate.summary import summarize
from deepesd.evaluate.validation import Prediction, assess, training_limits
from deepesd.reports.ensemble import write_ensemble_report
from deepesd.reports.validation import write_validation_report
from deepesd.targets import TARGETS
from tests.bounded import BOUNDED
from tests.evaluate.fields import field, rain
from tests.reports.test_reports import offline_page

# A tenth more than a mean of 40 is 10% as a ratio, and 4 as a difference.
TENTH_MORE = {"ratio": 10, "difference": 4}
TENTH_MORE_SHOWN = {"ratio": "+10.0%", "difference": "+4.0 %-points"}
ERROR_UNITS_SHOWN = {"hurs": "%-points", "rsds": "W/m²", "sfcWind": "m/s"}
OTHER_UNITS = {"ac1": "1", "annual_amplitude": "%"}


@pytest.fixture(params=BOUNDED)
def target(request):
    return TARGETS[request.param]


@pytest.fixture
def values():
    noise = np.random.default_rng(0).normal(0, 3, (365, 2))
    return 40 + noise - noise.mean(axis=0)


def test_indices_and_scores_follow_the_entry(target, values):
    observed = field(values, target.name)
    found = indices(observed, target.name)
    units = {name: each.units for name, each in found.items()}
    assert units == {name: OTHER_UNITS.get(name, target.model_units) for name in target.indices}
    np.testing.assert_allclose(found.p98, np.quantile(values, 0.98, axis=0), rtol=1e-6)

    scored = scores(observed, field(1.1 * values, target.name), target.name)
    assert list(scored) == [*score_names(target.name), "valid_days"]
    assert (scored.bias.units, scored.mean_bias.units, scored.ac1_bias.units) == (target.model_units, "%", "1")
    np.testing.assert_allclose(scored.mean_bias, TENTH_MORE[target.change], rtol=1e-5)


def test_the_validation_report_follows_the_entry(target, values, tmp_path):
    observed = field(values, target.name)
    found = assess(
        observed,
        training_limits(observed, target.name),
        target.name,
        [Prediction("cnn", field(1.1 * values, target.name))],
    )
    report = write_validation_report(tmp_path / "validation.html", "made up", [found])

    page = offline_page(report)
    assert f"{target.title} ({target.name}): skill" in page
    assert f"RMSE ({ERROR_UNITS_SHOWN[target.name]})" in page
    assert "°C" not in page
    for expected in (f"the mean is off by {TENTH_MORE_SHOWN[target.change]}", "miss the extremes (bias of 98th"):
        assert any(expected in warning for warning in report.warnings), expected
    assert xr.load_dataset(tmp_path / "validation.nc", group=target.name).rmse.units == target.model_units
    observed_row = re.findall(r"<td[^>]*>([^<]*)", next(row for row in page.splitlines() if ">Observed<" in row))
    assert observed_row[1 : len(target.extremes) + 2] == [*("" for _ in target.extremes), "1.10"]  # 4 days of 365


def test_the_ensemble_report_follows_the_entry(target, values, tmp_path):
    name = target.name
    regions = Regions.of(field(values, name)[0].notnull())

    def summary(factor, year):
        period = Period.of_years(year, year)
        return summarize(field(factor * values, name, start=period.start), name, [period], regions)

    downscaled, driver = EnsembleMember("downscaled", "A", "cnn"), EnsembleMember("gcm", "A")
    runs = [
        Run(downscaled, name, "historical", summary(1, 2001)),
        Run(downscaled, name, "ssp585", summary(1.1, 2091)),
        Run(driver, name, "historical", summary(1, 2001)),
        Run(driver, name, "ssp585", summary(1, 2091)),
    ]
    observed = {name: summary(0.9, 2001)}
    report = write_ensemble_report(tmp_path / "ensemble.html", "made up", runs, observed, {name: regions})

    page = offline_page(report)
    assert f"{target.title} ({name}): change" in page
    assert "°C" not in page
    for expected in (f"(cnn): A, {TENTH_MORE_SHOWN[target.change]} against 0.0", "a large mean absolute bias"):
        assert any(expected in warning for warning in report.warnings), expected
    changes = pd.read_csv(tmp_path / "ensemble-change.csv")
    assert dict(zip(changes["index"], changes["units"], strict=True)) == dict.fromkeys(target.summary_indices, "%")
    assert xr.load_dataset(tmp_path / "ensemble.nc", group=name)["mean_historical"].units == target.model_units


@pytest.mark.parametrize("entry", TARGETS.values(), ids=TARGETS)
def test_an_entry_names_only_indices_and_scores_that_its_variable_has(entry):
    observed = field(rain(np.random.default_rng(0), 60), entry.name)
    known = score_names(entry.name)
    assert list(scores(observed, observed, entry.name, observed)) == [*known, "valid_days"]
    assert {*entry.headline_scores, *(name.removeprefix("sampled_") for name in entry.ranking_scores)} <= set(known)
    assert "mean" in entry.summary_indices
    assert {*entry.summary_indices, *entry.extremes} <= set(entry.indices)
    assert all(INDICES[name].units is None for name in entry.extremes)
