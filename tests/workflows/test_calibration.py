"""`calibration: full` on real data, with regressions in place of networks, which would take minutes."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.signal import lfilter

from deepesd import Model, Recipe, RecipeError, open_field, plan, train, validate
from deepesd.days import Period
from deepesd.model.folder import read_card
from deepesd.model.weather.matching import LAGS, Anomalies, autocorrelation, persistent_weights
from deepesd.model.weather.tails import ObservedClimate, Tails
from deepesd.targets import target_variable

VARIABLES = ("pr", "hurs", "rsds")
DAYS = Period.parse("1901/1960").days("noleap")


def models(calibration):
    model = f"{{architecture: glm4, sampling: weather, calibration: {calibration}}}"
    return "models={" + ", ".join(f"{name}: {model}" for name in VARIABLES) + "}"


@pytest.fixture(scope="module")
def germany(data, tmp_path_factory):
    """The observations of the test years, and each calibration's draws."""
    workdir = tmp_path_factory.mktemp("germany")
    years = "2003/2014"

    def opened(folder, names):
        return xr.Dataset(
            {name: open_field(f"{data}/germany/{folder}/*.nc", name, period=years) for name in names}
        ).load()

    drawn, networks = {"observed": opened("fine", VARIABLES)}, {}
    for calibration in ("basic", "full"):
        settings = [models(calibration), "periods={train: 1991/2002, folds: 3}", "predictors.context_days=[0]"]
        folders = train(
            Recipe.load(data.parent / "recipes/germany.yaml", overrides=settings, workdir=workdir, workers=1)
        )
        predictors = opened("coarse", ["tas", "ps"])
        drawn[calibration] = xr.merge(
            [Model.load(folder).predict(predictors, sampling="weather").load() for folder in folders.values()],
            compat="override",
        )
        networks[calibration] = (folders["pr"] / "model.onnx").stat().st_ino, read_card(folders["pr"])["format_version"]
    assert networks["full"] == (networks["basic"][0], 3)  # the network is not trained again
    return drawn


def anomalies(field):
    by_month = field.groupby("time.month")
    return ((by_month - by_month.mean()).groupby("time.month") / by_month.std()).values


@pytest.mark.slow
def test_rain_is_tied_to_humidity_as_observed(germany):
    ties = {name: (anomalies(each.pr) * anomalies(each.hurs)).mean() for name, each in germany.items()}
    assert abs(ties["full"] - ties["observed"]) < 0.6 * abs(ties["basic"] - ties["observed"])


@pytest.mark.slow
def test_the_sunniest_days_are_those_of_a_clear_sky(germany):
    highest = {name: float(each.rsds.groupby("time.year").max().mean()) for name, each in germany.items()}
    assert highest["full"] == pytest.approx(highest["observed"], rel=0.04)
    assert (
        float(germany["full"].rsds.max())
        < 1.04 * float(germany["observed"].rsds.max())
        < float(germany["basic"].rsds.max())
    )


@pytest.mark.slow
def test_joint_temperatures_make_a_real_day_and_validate_flags_those_that_do_not(data, tmp_path):
    shares = {}
    for calibration in ("basic", "full"):
        model = "{variables: [tasmin, tas, tasmax], architecture: glm4, distribution: gaussian, sampling: weather}"
        settings = [f"models={{t: {model}}}", f"models.t.calibration={calibration}", "periods.test=null"]
        recipe = Recipe.load(
            data.parent / "recipes/aemet-winters.yaml", overrides=settings, workdir=tmp_path, workers=1
        )
        train(recipe)
        validate(recipe)
        page = (tmp_path / "reports/validation.html").read_text()
        assert ("the daily range is under 1 K" in page) == (calibration == "basic")
        shares[calibration] = pd.read_csv(tmp_path / "reports/validation-range.csv").set_index("mode")
    assert shares["full"].sd["sampled"] == pytest.approx(shares["full"].sd["observed"], rel=0.05)
    drawn = xr.load_dataset(tmp_path / "validation/t-folds.nc")
    assert float((drawn.tas_sampled - (drawn.tasmin_sampled + drawn.tasmax_sampled) / 2).std()) < 0.1


def test_it_needs_folds(project):
    with pytest.raises(RecipeError, match=r"needs periods\.folds"):
        plan(project.recipe("models={tas: {calibration: full}}", "predictors.variables=[psl]", "periods.train=2001"))


def test_the_map_gives_gaussian_draws_a_bounded_tail_and_lets_a_warming_pass():
    random = np.random.default_rng(0)
    observed = random.uniform(-(3**0.5), 3**0.5, (len(DAYS), 2)).astype("f4")
    drawn = random.standard_normal((3, *observed.shape), "f4")
    quantity, climate = target_variable("tas"), ObservedClimate.empty(2)
    for month in range(1, 13):
        climate.add(month, observed[month == DAYS // 100 % 100], quantity)
    tails = Tails.unfitted(quantity, climate)
    tails = replace(tails, quantiles=tails.fitted_quantiles(quantity, drawn, observed, DAYS))
    mapped = tails(drawn[0], DAYS)
    np.testing.assert_allclose(np.quantile(mapped, [0.001, 0.5, 0.999]), [-1.73, 0, 1.73], atol=0.2)
    assert np.array_equal(mapped[np.abs(drawn[0]) < 0.9], drawn[0][np.abs(drawn[0]) < 0.9])
    beyond = [tails(np.full((1, 2), value, "f4"), DAYS[:1])[0, 0] for value in (6, 9)]
    assert beyond[1] - beyond[0] == pytest.approx(3, abs=1e-3)


def test_persistence_that_the_residuals_lack_is_found_from_the_values():
    series = lfilter([0.8], [1, -0.6], np.random.default_rng(0).standard_normal(len(DAYS)))[:, None]
    values = Anomalies.of(series, lambda score: np.full_like(series, score), DAYS)
    rows = np.arange(len(DAYS))
    pairs = [(rows[:-lag], rows[lag:]) for lag in range(1, LAGS)]
    white = np.eye(12)[:1]
    weights = persistent_weights([values], pairs, loadings=np.ones((1, 1)), weights=white, local_weights=white[0])
    np.testing.assert_allclose(autocorrelation(weights)[0, 1:4], 0.6 ** np.arange(1, 4), atol=0.06)
