"""`predict` on plain files, held to `produce` and to `Model.predict`."""

import numpy as np
import pytest
import xarray as xr

from deepesd import Model, Recipe, predict, produce, train
from tests.checkers import check_cf
from tests.helpers import deepesd, projected, write
from tests.project import Project, toy, training_data


def assert_published(path, root, experiment):
    """Every daily file of the experiment has the very values of `path`."""
    ours = xr.load_dataset(path, decode_times=xr.coders.CFDatetimeCoder(use_cftime=True))
    for name in (name for name in ("tas", "pr") if name in ours):
        files = sorted(root.rglob(f"{name}_*_{experiment}_*_day_*.nc"))
        theirs = [xr.load_dataset(file, decode_times=xr.coders.CFDatetimeCoder(use_cftime=True)) for file in files]
        assert (
            sum(each.sizes["time"] for each in theirs)
            == ours[name].size // ours[name].sizes["lat"] // ours.sizes["lon"]
        )
        for each in theirs:
            field = ours[name].sel(member=int(each.deepesd_realization)) if "member" in ours[name].dims else ours[name]
            np.testing.assert_array_equal(field.sel(time=each.time), each[name])


def plain_file(path, period, calendar="standard", **options):
    """Both predictors in one file, which names no run."""
    return write(xr.merge([toy(name, period, calendar, **options) for name in ("ta", "psl")]), path)


@pytest.mark.slow
def test_it_gives_what_produce_publishes_on_iberia(data, iberia_recipe, tmp_path):
    method = "architecture: glm1, sampling: weather, signal: anchored"
    settings = [f"models={{tas: {{{method}}}, pr: {{{method}, realizations: 2}}}}", "periods.folds=2", "target.step=1"]
    recipe = Recipe.load(iberia_recipe, overrides=settings, workdir=tmp_path)
    train(recipe)
    root = produce(recipe).root
    past, future = (sorted((data / "iberia" / "cmip5").rglob(f"*{name}*.nc")) for name in ("historical", "rcp85"))
    references = [f"--reference={file}" for file in past]
    deepesd("predict", tmp_path / "models", *future, *references, "-o", tmp_path / "future.nc")
    assert_published(tmp_path / "future.nc", root, "rcp85")
    assert_published(
        predict(tmp_path / "models" / "pr", past, tmp_path / "past.nc", reference=past), root, "historical"
    )


@pytest.mark.parametrize("signal", ["driver", "quantile-delta"])
def test_a_signal_that_follows_the_gcm_finds_its_variable_among_the_files(project, models, tmp_path, signal):
    past, future = (
        [project.file(name, *run, calendar="360_day", bias=1) for name in ("ta", "psl", "pr")]
        for run in (("historical", "2003/2005"), ("rcp85", "2006/2007"))
    )
    settings = [f"models.pr.signal={signal}", "models.pr.sampling=stochastic", "cluster.workers=1"]
    del project.content["models"]["tas"]
    root = produce(project.recipe(*settings)).root
    assert_published(
        predict(models / "pr", future, tmp_path / "a.nc", reference=past, overrides=settings), root, "rcp85"
    )
    predict(models / "pr", future, tmp_path / "part.nc", reference=past, overrides=settings, period="2007-02")
    whole, part = (xr.load_dataset(tmp_path / name, decode_times=False).pr for name in ("a.nc", "part.nc"))
    xr.testing.assert_equal(part, whole[390:420])
    command = ["predict", models / "pr", *future[:2], "-o", tmp_path / "b.nc", f"--set={settings[0]}"]
    error = deepesd(*command, *(f"--reference={file}" for file in past), expect=2).stderr
    assert "needs the run's own pr among the files" in error


def test_files_without_names_are_keyed_by_member_and_experiment(project, models, tmp_path):
    runs = project.gcm()
    root = produce(project.recipe()).root
    plain = [
        write(xr.load_dataset(file, decode_times=False).drop_attrs(deep=False), tmp_path / f"{n}.nc")
        for n, file in enumerate(runs)
    ]
    command = [
        "predict",
        models / "tas",
        *plain[2:],
        "--model",
        models / "pr",
        "-o",
        tmp_path / "out" / "a.nc",
        "--workers=1",
    ]
    deepesd(*command, *(f"--reference={file}" for file in plain[:2]), "--member=A_r1i1p1", "--experiment=rcp85")
    assert_published(tmp_path / "out" / "a.nc", root, "rcp85")
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["a.nc"]
    check_cf(tmp_path / "out" / "a.nc", "1.11")


def test_a_short_forecast_is_taken_as_it_is(models, tmp_path):
    forecast = plain_file(tmp_path / "forecast.nc", "2026-12-25/2027-01-04", bias=2)
    said = deepesd("predict", models, forecast, "--units=tas=degC", "--period=2026-12-26/2027", "-o", tmp_path / "a.nc")
    assert "warning" not in said.stderr
    ours, given = xr.load_dataset(tmp_path / "a.nc"), xr.load_dataset(forecast).isel(time=slice(1, None))
    np.testing.assert_array_equal(ours.time, given.time)
    np.testing.assert_allclose(ours.tas, Model.load(models / "tas").predict(given).tas - 273.15, atol=1e-4)
    np.testing.assert_array_equal(ours.pr, Model.load(models / "pr").predict(given, sampling="stochastic-amount").pr)


def north_to_south(dataset):
    turned = dataset.isel(lat=slice(None, None, -1)).assign_coords(lon=dataset.lon + 360)
    return turned.rename(lat="latitude", lon="longitude")


def on_lambert(dataset):
    target = projected(dataset, "lambert", step=1).isel(y=slice(8, 13), x=slice(10, 14))
    target["tas"] = target.tas.copy(data=dataset.tas.values[:, 2:7, 2:6] + 273.15)
    return target


@pytest.mark.parametrize("bend", [north_to_south, on_lambert])
def test_the_target_keeps_its_own_axes(tmp_path, bend):
    project = Project(tmp_path, tmp_path)
    project.content |= training_data(tmp_path) | {"models": {"tas": {"architecture": "glm4"}}, "observations": "own.nc"}
    write(bend(xr.load_dataset(tmp_path / "observations" / "tas.nc", decode_times=False)), tmp_path / "own.nc")
    train(project.recipe())
    path = predict(tmp_path / "work" / "models", tmp_path / "reanalysis", tmp_path / "a.nc", units={"tas": "degC"})
    ours, target = xr.load_dataset(path), xr.load_dataset(tmp_path / "own.nc")
    assert ours.tas.dims == target.tas.dims
    for name, coordinate in target.tas.coords.items():
        np.testing.assert_array_equal(ours[name], coordinate)
    error = ours.tas - (target.tas - 273.15 if bend is on_lambert else target.tas)
    assert abs(error.mean("time")).max() < 0.2
    assert ("crs" in ours) == (bend is on_lambert)


def test_bad_input_is_named_and_leaves_nothing(project, models, tmp_path):
    past, future = project.gcm()[:2], project.gcm()[2:]
    other = project.gcm("B")
    short = plain_file(tmp_path / "short.nc", "2003")
    wrong = toy("ta", "2006/2007")
    wrong["ta"][400:] += 25
    wrong = write(wrong, tmp_path / "wrong.nc")
    for arguments, message in [
        ([future[0]], "psl"),
        ([future[0], other[3]], "several runs (A_r1i1p1, B_r1i1p1)"),
        ([*future, "--reference", other[0], "--reference", other[1]], "cannot correct the biases of A_r1i1p1"),
        ([short, plain_file(tmp_path / "again.nc", "2003-06/2004")], "overlap on 214 days"),
        ([*future, "--reference", plain_file(tmp_path / "early.nc", "1990")], "the reference period lacks"),
        ([future[0], project.file("psl", "rcp85", "2006")], "psl lacks 2007-01-01 to 2007-12-31"),
        ([*future, "--period=1990"], "no day in 1990"),
        ([*future, "--units=tas=F"], "K or degC"),
        ([*future, "--model", models / "tas"], "gives tas, as another does"),
        (
            [
                wrong,
                write(toy("psl", "2006/2007"), tmp_path / "psl.nc"),
                *(f"--reference={file}" for file in past),
                "--experiment=rcp85",
            ],
            "ta850 in wrong.nc",
        ),
    ]:
        error = deepesd("predict", models, *arguments, "--workers=1", "-o", tmp_path / "out" / "a.nc", expect=2).stderr
        assert message in error
        assert not list(tmp_path.glob("out/*")) + list(tmp_path.glob("out/.*"))
    assert "is one of the predictor files" in deepesd("predict", models, short, "-o", short, expect=2).stderr
