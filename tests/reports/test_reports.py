import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from deepesd.days import Period
from deepesd.evaluate.ensemble import EnsembleMember, Run, combine
from deepesd.evaluate.predictors import PredictorCheck, compare_distributions, share_outside
from deepesd.evaluate.sites import Regions, layout_of
from deepesd.evaluate.summary import summarize
from deepesd.evaluate.validation import Prediction, assess, training_limits
from deepesd.reports.basemap import Basemap
from deepesd.reports.ensemble import verdicts, write_ensemble_report
from deepesd.reports.maps import Panel, draw_maps
from deepesd.reports.style import Scale, house_style
from deepesd.reports.validation import LossHistory, write_validation_report
from deepesd.reports.validation_sections import BENCHMARK
from tests.evaluate.fields import days_of, field, rain

ODD_NAME = "=1+1 <b>$x^$"


def offline_page(report):
    page = report.path.read_text()
    assert "<b>" not in page
    assert not re.search(r"\bnan\b", re.sub(r'"data:[^"]*"', "", page))
    for link in re.findall(r'(?:src|href)="([^"]*)"', page):
        assert link.startswith(("data:", "#")) or (report.path.parent / link).is_file()
    return page


def test_exceedances_count_against_the_training_period_on_observed_days():
    training = field(np.linspace(0, 100, 1001), start=19900101)
    observed = np.r_[np.full(10, np.nan), np.full(5, 99.5), np.zeros(95)]
    predicted = np.r_[np.full(12, 99.5), np.zeros(98)]
    found = assess(field(observed), training_limits(training, "tas"), "tas", [Prediction("cnn", field(predicted))])
    assert (found.observed_exceedance.item(), found.exceedance.item()) == pytest.approx((5, 2))


def test_the_validation_report_names_what_is_wrong(tmp_path):
    rng = np.random.default_rng(0)
    observed = rain(rng, (400, 1)) * rng.gamma(20, 1 / 20, (400, 5))
    noisy, good = (field(observed * rng.gamma(shape, 1 / shape, (400, 5)), "pr") for shape in (0.5, 50))
    models = [Prediction(ODD_NAME, field(observed / 2, "pr"), noisy, published="sampled"), Prediction(BENCHMARK, good)]
    found = assess(field(observed, "pr"), training_limits(field(observed, "pr", start=19900101), "pr"), "pr", models)
    losses = [LossHistory(ODD_NAME, [3, 2, 1], [3, 2, 2.5])]
    report = write_validation_report(tmp_path / "validation.html", ODD_NAME, [found], losses=losses)

    page = offline_page(report)
    for expected in ("worse than the GLM4", "mean is off by \N{MINUS SIGN}50.0%", "daily maps are noisy"):
        assert any(expected in warning for warning in report.warnings)
        assert page.index(expected) < page.index("<img")
    table = pd.read_csv(tmp_path / "validation.csv", index_col=["model", "mode", "score"])
    assert table.loc[(f"'{ODD_NAME}", "deterministic", "mean_bias"), "median"] == pytest.approx(-50)
    assert "sampled" not in table.loc[BENCHMARK].index
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "validation.nc", group="pr"), found)


def test_a_good_model_at_one_station_needs_no_attention(tmp_path):
    observed = field(np.random.default_rng(1).normal(10, 3, 400))
    observed = observed.assign_coords(lon=observed.lon * np.nan, lat=observed.lat * np.nan)
    found = assess(observed, training_limits(observed, "tas"), "tas", [Prediction("tas", observed)])
    (earlier := tmp_path / "validation-order.csv").touch()
    report = write_validation_report(tmp_path / "validation.html", "one", [found])
    assert not earlier.exists()
    assert report.warnings == []
    assert "Nothing needs attention" in offline_page(report)


def test_the_ensemble_report_flags_the_member_that_leaves_its_driver(tmp_path):
    rng, regions = np.random.default_rng(2), Regions.of(field(np.zeros((1, 4, 5)), rotated=True)[0].notnull())
    periods = {"historical": ["2001/2002"], "rcp85": ["2070", "2071"], "ssp245": ["2091"]}

    def weather(experiment, level, calendar="standard"):
        days = np.concatenate([days_of(each, calendar) for each in periods[experiment]])
        return field(rng.normal(level, 0.2, (len(days), 4, 5)), "tas", days, calendar, rotated=True)

    def summary(experiment, level, calendar="standard"):
        return summarize(
            weather(experiment, level, calendar), "tas", list(map(Period.parse, periods[experiment])), regions
        )

    runs = [
        Run(member, "tas", experiment, summary(experiment, level, calendar))
        for member, calendar, scenario, warming in [
            (EnsembleMember("downscaled", "A", "cnn"), "360_day", "rcp85", 3.2),
            (EnsembleMember("gcm", "A"), "360_day", "rcp85", 3),
            (EnsembleMember("downscaled", "B", "cnn"), "noleap", "rcp85", 1),
            (EnsembleMember("gcm", "B"), "noleap", "rcp85", 4),
            (EnsembleMember("downscaled", "C", "cnn"), "standard", "ssp245", 2),
            (EnsembleMember("rcm", "B", ODD_NAME), "standard", "rcp85", 8),
        ]
        for experiment, level in (("historical", 10), (scenario, 10 + warming))
    ]
    reanalysis, raw, future = (
        weather(*case).to_dataset(name="ta850") for case in (("historical", 0), ("historical", 2), ("rcp85", 5))
    )
    outside = share_outside(future, 272, 275, [Period.parse("2070/2071")])
    checks = [PredictorCheck("B", compare_distributions(reanalysis, raw, raw), {"rcp85": outside})]
    path, observed = tmp_path / "ensemble.html", {"tas": summary("historical", 10)}
    report = write_ensemble_report(path, ODD_NAME, runs, observed, {"tas": regions}, checks=checks)

    offline_page(report)
    for expected in ("GCM's in Downscaled (cnn): B,", "for tas of C", "100.0% of ta850 in B", "still differ"):
        assert any(expected in warning for warning in report.warnings), expected
    changes = pd.read_csv(tmp_path / "ensemble-change.csv").query("index == 'mean'")
    assert changes.query("departs")["simulation"].tolist() == ["B", "B"]
    assert changes.query("scenario == 'ssp245'")["area_change"].item() == pytest.approx(2, abs=0.02)
    maps = xr.load_dataset(tmp_path / "ensemble.nc", group="tas")["mean_ensemble_change"]
    np.testing.assert_allclose(maps.sel(ensemble="Downscaled (cnn)", future="rcp85 2071/2071"), 2.1, atol=0.05)
    assert (maps.dims[-2:], maps.lat.shape, maps.units) == (("y", "x"), (4, 5), "degC")


def test_each_models_verdict_is_of_its_own_last_period_and_names_what_departs():
    wave = np.resize([-1.0, 1.0], 365)
    regions = Regions.of(field(wave)[0].notnull())

    def run(member, experiment, values, *years):
        series = field(np.tile(values, len(years)), days=days_of(f"{years[0]}/{years[-1]}"))
        return Run(member, "tas", experiment, summarize(series, "tas", [Period.of_years(y, y) for y in years], regions))

    short, long, driver = (
        EnsembleMember(*each) for each in (("downscaled", "A", "a"), ("downscaled", "A", "b"), ("gcm", "A"))
    )
    runs = [run(member, "historical", wave, 2001) for member in (short, long, driver)]
    runs += [run(short, "rcp85", wave + 2, 2070), run(long, "rcp85", 3 * wave + 2, 2070, 2071)]
    runs.append(run(driver, "rcp85", wave + 2, 2070, 2071))
    first, second = verdicts(combine(runs, None, regions))
    assert "+2.00 °C by 2070 under rcp85" in first
    assert "by 2071" in second
    assert second.endswith("The change of the extremes departs from the driver's.")


def test_a_historical_run_alone_and_without_observations_is_reported(tmp_path):
    values = field(np.ones((100, 2)), "pr")
    regions = Regions.of(values[0].notnull())
    run = Run(
        EnsembleMember("downscaled", "A", "pr"),
        "pr",
        "historical",
        summarize(values, "pr", [Period.parse("2001")], regions),
    )
    report = write_ensemble_report(tmp_path / "ensemble.html", "short", [run], {}, {"pr": regions})
    page = offline_page(report)
    assert "27% of 2001/2001" in page
    assert "its bias is unknown" in page


@pytest.mark.parametrize("east", [0, 185])
def test_maps_have_the_aspect_of_the_ground(east):
    layout = layout_of(field(np.zeros((1, 45, 20))))  # centred on 60N, where a degree east is half as long
    basemap = Basemap.of(layout.assign_coords(lon=layout.lon + east))
    width, height = basemap.corners[-1, -1] - basemap.corners[0, 0]
    assert (width, height) == pytest.approx((10, 45))
    assert "60°N" in basemap.parallels.values()


def test_no_labels_of_small_maps_touch():
    layout = layout_of(field(np.zeros((1, 4, 4))))
    basemap = Basemap.of(layout.assign_coords(lon=12.25 + np.arange(4) / 2, lat=52.25 + np.arange(4) / 2))
    panels = [Panel(values := np.linspace(0, 0.012, 16), Scale.fitting([values], "", "BrBG", centre=0)) for _ in "ab"]
    with house_style():
        texts = draw_maps(basemap, "Title", [panels]).axes[0].texts
        boxes = [text.get_window_extent() for text in texts if text.get_text()]
    assert {"12.5°E", "13.5°E", "53°N", "0"} <= {text.get_text() for text in texts}
    assert [box.count_overlaps(boxes) for box in boxes] == [1 for _ in boxes]


def test_no_bias_gets_the_neutral_colour():
    scale = Scale.fitting([np.linspace(-0.2, 3, 500)], "", "RdBu_r", centre=0)
    assert scale.norm(0) in (127, 128)
    assert scale.norm(-2) + scale.norm(2) in (254, 255)
