"""Monthly means and yearly indices, against CDO."""

import shutil
import subprocess
from types import SimpleNamespace

import intake
import netCDF4
import numpy as np
import pyfive
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from deepesd import InputError, Recipe, derive, open_ensemble, open_field, produce, run, train, verify
from deepesd.days import Period
from deepesd.etccdi import YEARLY_INDICES, extremes_of, wet_day_percentile
from deepesd.evaluate.series import TimeIndex
from deepesd.evaluate.sites import Regions
from deepesd.evaluate.summary import summarize, yearly_extremes
from deepesd.targets import TARGETS
from tests.checkers import check_cf, check_cordex, run_checker
from tests.helpers import deepesd, write
from tests.project import Project, training_data

pytestmark = pytest.mark.slow

# CDO's operators for one year of days, in K or in mm/day.
BY_CDO = {
    "txx": "-timmax",
    "txn": "-timmin",
    "tnx": "-timmax",
    "tnn": "-timmin",
    "fd": "-eca_fd",
    "id": "-eca_id",
    "su": "-eca_su",
    "tr": "-eca_tr",
    "r10mm": "-eca_r10mm",
    "r20mm": "-eca_r20mm",
    "rx1day": "-eca_rx1day",
}
MEMBERS = {"A": "standard", "B": "360_day", "C": "noleap"}


def with_extremes(folder):
    """The toy climate's recipe, with daily extremes that cross every threshold of the indices."""
    content = training_data(folder)
    tas = xr.load_dataset(folder / "observations" / "tas.nc", decode_times=False)
    for name, offset in (("tasmin", -3), ("tasmax", 3)):
        values = 2 * (tas.tas - tas.tas.mean()) + 12 + offset
        write(values.assign_attrs(units="degC").to_dataset(name=name), folder / "observations" / f"{name}.nc")
    content["models"] = {name: {"architecture": "glm1"} for name in ("tasmin", "tasmax", "pr")}
    content["models"]["pr"]["sampling"] = "stochastic"
    return content


@pytest.fixture(scope="module")
def derived(once):
    def fill(folder):
        project = Project(folder, folder)
        project.content |= with_extremes(folder)
        project.content["ensemble"]["experiments"] = {"historical": "2003/2005", "rcp85": "2006/2012-06-15"}
        project.content["ensemble"]["experiments"]["ssp585"] = "2015/2020"
        for name, calendar in MEMBERS.items():
            project.gcm(name, [("historical", "2003/2005"), ("rcp85", "2006/2012")], calendar=calendar)
        project.gcm("D", [("historical", "2003/2005"), ("ssp585", "2015/2020")], member="r1i1p1f1")
        train(recipe := project.recipe())
        assert produce(recipe).ok
        assert derive(recipe).failures == {}

    return once("derived", fill)


@pytest.fixture
def copy(once, models, tmp_path):
    """A small job to change: the rain of two members, published and derived."""

    def fill(folder):
        project = Project(folder, models)
        project.content["models"] = {"pr": project.content["models"]["pr"] | {"sampling": "stochastic"}}
        project.content["ensemble"]["experiments"] = {"historical": "2003/2004", "rcp85": "2006/2007-06-15"}
        for name in "AB":
            project.gcm(name)
        assert produce(recipe := project.recipe()).ok
        assert derive(recipe).ok

    return shutil.copytree(once("derived-rain", fill), tmp_path / "copy")


def files(folder, pattern):
    return sorted((folder / "work" / "output").rglob(f"{pattern}.nc"))


def values_in(*paths):
    found = []
    for path in paths:
        with netCDF4.Dataset(path) as file:
            first = next(variable for variable in file.variables.values() if variable.ndim == 3)
            found.append(first[:].filled(np.nan))
    return np.concatenate(found)


def cdo(folder, operators, paths, *options):
    if not shutil.which("cdo"):
        pytest.skip("CDO is not installed")
    if not (merged := folder / f"{paths[0].stem}-merged.nc").exists():
        subprocess.run(["cdo", "-s", "-f", "nc2", "mergetime", *paths, merged], check=True, capture_output=True)
    arguments = operators.replace("IN", str(merged)).split()
    subprocess.run(["cdo", "-s", "-O", *options, *arguments, folder / "cdo.nc"], check=True, capture_output=True)
    return values_in(folder / "cdo.nc")


@pytest.mark.parametrize("member", MEMBERS)
def test_monthly_means_are_those_of_cdo_without_the_incomplete_month(derived, tmp_path, member):
    for name in ("tasmax", "pr"):
        monthly = files(derived, f"{name}_*-{member}_rcp85_*_mon_*")
        assert [path.stem[-13:] for path in monthly] == ["200601-201012", "201101-201205"]
        expected = cdo(tmp_path, "-monmean IN", files(derived, f"{name}_*-{member}_rcp85_*_day_*"))
        np.testing.assert_allclose(values_in(*monthly), expected[:-1], rtol=2e-7)


@pytest.mark.parametrize(("member", "year"), [("A", 2008), ("B", 2011), ("C", 2006)])
def test_indices_are_those_of_cdo_without_the_incomplete_year(derived, tmp_path, member, year):
    assert set(YEARLY_INDICES) == {*BY_CDO, "rx5day", "r95p", "cdd", "cwd"}
    for name, operator in BY_CDO.items():
        variable = YEARLY_INDICES[name].variable
        (path,) = files(derived, f"{name}_*-{member}_rcp85_*_yr_*")
        assert path.stem.endswith("_2006-2011")
        daily = files(derived, f"{variable}_*-{member}_rcp85_*_day_*")
        expected = cdo(tmp_path, f"{operator} -mulc,{TARGETS[variable].scale} -selyear,{year} IN", daily)
        assert np.nanmax(expected) > 0, name
        np.testing.assert_allclose(values_in(path)[year - 2006], expected[0], rtol=1e-6, err_msg=name)


@pytest.mark.parametrize("member", MEMBERS)
def test_rx5day_reaches_into_the_year_before_and_r95p_into_the_reference_period(derived, tmp_path, member):
    daily = files(derived, f"pr_*-{member}_rcp85_*_day_*")
    expected = cdo(tmp_path, "-yearmax -runsum,5 -mulc,86400 IN", daily, "--timestat_date", "last")
    np.testing.assert_allclose(values_in(*files(derived, f"rx5day_*-{member}_rcp85_*")), expected[:-1], rtol=1e-6)

    historical = files(derived, f"pr_*-{member}_historical_*_day_*")
    base = cdo(tmp_path, "-mulc,86400 -selyear,2003/2004 IN", historical)
    sites = np.isfinite(base[0])
    percentile = np.full(sites.shape, np.nan)
    percentile[sites] = np.nanpercentile(np.where(base >= 1, base, np.nan)[:, sites], 95, 0, method="median_unbiased")
    year = cdo(tmp_path, "-mulc,86400 -selyear,2009 IN", daily)
    (path,) = files(derived, f"r95p_*-{member}_rcp85_*")
    np.testing.assert_allclose(values_in(path)[3], (year * (year > percentile)).sum(axis=0), rtol=1e-5)
    with netCDF4.Dataset(path) as file:
        assert file.base_period == "2003/2004"


@pytest.mark.parametrize("variable", ["tasmin", "tasmax", "pr"])
def test_the_ensemble_report_takes_the_same_indices_without_xclim(derived, variable):
    past, future = (
        open_field(files(derived, f"{variable}_*-A_{name}_*_day_*"), variable) for name in ("historical", "rcp85")
    )
    regions = Regions.of(past[0].notnull())
    very_wet = summarize(past, variable, [Period.parse("2003/2004")], regions).very_wet.values
    reported = summarize(future, variable, [Period.parse("2006/2012")], regions, very_wet=very_wet).extremes[0]
    assert list(reported.extreme) == extremes_of(variable) != []
    for name in extremes_of(variable):
        published = values_in(*files(derived, f"{name}_*-A_rcp85_*_yr_*")).mean(axis=0).ravel()
        offset = TARGETS[variable].offset if YEARLY_INDICES[name].units == "K" else 0
        np.testing.assert_allclose(reported.sel(extreme=name), published + offset, atol=1e-3, err_msg=name)


@given(st.integers(0, 1000), st.floats(0, 1), st.integers(1, 6))
def test_the_wettest_days_alone_give_numpys_percentile(seed, wet_share, years):
    random = np.random.default_rng(seed)
    values = (1 + random.gamma(0.7, 6, (years, 50, 4))) * (random.random((years, 50, 4)) < wet_share)
    for site, found in zip(values.reshape(-1, 4).T, wet_day_percentile(values, 95, years * 50), strict=True):
        expected = np.percentile(site[site >= 1], 95, method="median_unbiased") if site.any() else np.nan
        np.testing.assert_allclose(found, expected)


def test_a_percentile_that_falls_on_a_day_is_that_days_value():
    for wet_days in range(13, 3000, 20):  # type 8 then has the whole rank (57 n + 39) / 60
        values = np.arange(1.0, wet_days + 1)[:, None]
        assert wet_day_percentile([values], 95, wet_days).tolist() == [(57 * wet_days + 39) // 60]


def test_they_are_packed_verified_and_catalogued_beside_the_daily_files(derived):
    root = derived / "work" / "output"
    assert verify(root).errors == []
    for path in files(derived, "*-A_rcp85*"):
        with pyfive.File(path) as file:
            assert file.consolidated_metadata
    found = intake.open_esm_datastore(str(root / "catalog.json")).search(
        frequency="yr", member="B_r1i1p1", driving_experiment_id="rcp85", variable_id=["cdd", "txx"]
    )
    (dataset,) = found.to_dataset_dict(progressbar=False, threaded=False).values()
    assert dataset.time.dt.year.values.tolist() == list(range(2006, 2012))
    assert (dataset.cdd.dtype, dataset.txx.units) == (np.float32, "K")
    assert set(open_ensemble(root)["B_r1i1p1/rcp85/DeepESD-r1"].data_vars) == {"tasmin", "tasmax", "pr"}


def test_they_pass_the_cf_checker(derived):
    names = ("tasmin_*_mon", "pr_*_mon", "txx_*", "fd_*", "rx5day_*", "r95p_*", "cdd_*")
    for version, part in (("1.11", "_D_historical"), ("1.6", "-B_historical")):
        paths = [path for name in names for path in files(derived, f"{name}_*") if part in path.name]
        assert len(paths) == len(names)
        run_checker("-c", "strict", "-t", f"cf:{version}", *paths)


def longest_spells(wet, years):
    """climdex's rule, day by day."""
    longest, length = {}, 0
    for day, year in enumerate(years):
        length = length + 1 if wet[day] else 0
        if day + 1 == len(years) or not (wet[day] and wet[day + 1]):
            longest[year] = max(longest.get(year, 0), length)
    return [longest.get(year, np.nan) for year in np.unique(years)]


@pytest.mark.parametrize(("name", "holds"), [("cdd", np.less), ("cwd", np.greater_equal)])
def test_a_spell_counts_in_the_year_in_which_it_ends(derived, name, holds):
    rain = xr.open_mfdataset(files(derived, "pr_*-A_rcp85_*_day_*")).pr.load()
    by_site = holds(TARGETS["pr"].to_model_units(rain.values), 1).reshape(len(rain), -1)
    expected = np.transpose([longest_spells(site, rain.time.dt.year.values) for site in by_site.T])[:-1]
    ours = values_in(*files(derived, f"{name}_*-A_rcp85_*")).reshape(expected.shape)
    sites = np.isfinite(rain[0].values.ravel())
    np.testing.assert_array_equal(ours[:, sites], expected[:, sites])


def test_a_drought_of_years_leaves_a_year_without_a_value():
    days = Period.parse("2001/2004").days("noleap")
    rain = np.where((days > 20011130) & (days <= 20030110), 0.0, 5.0)[None]
    extremes = yearly_extremes(rain, TimeIndex(days, "noleap"), "pr", np.ones(1))
    np.testing.assert_array_equal(extremes[extremes_of("pr").index("cdd"), 0], [0, np.nan, 31 + 365 + 10, 0])


def test_seasons_and_thresholds_are_those_of_cdo_and_follow_the_daily_files(copy, tmp_path):
    deepesd("derive", copy / "recipe.yaml", "--season", "ndjf", "--season", "Jul", "--threshold", "pr >= 2.5")
    daily = files(copy, "pr_*-A_historical_*_day_*")
    for season, dates in (("NDJF", "2003-11-01,2004-02-29T23:00:00"), ("Jul", "2003-07-01,2003-07-31T23:00:00")):
        operators = {"prGe2p5": "-timsum -gec,2.5", "rx5day": "-timmax -runsum,5", "cdd": "-eca_cdd"}
        for name, operator in operators.items():
            expected = cdo(tmp_path, f"{operator} -mulc,86400 -seldate,{dates} IN", daily)
            ours = values_in(*files(copy, f"{name}_*-A_historical_*_{season}_*"))
            np.testing.assert_allclose(ours[0], expected[0], rtol=1e-6, err_msg=name)
    assert verify(copy / "work" / "output").errors == []
    (damaged,) = files(copy, "prGe2p5_*-B_historical_*_NDJF_200311-200402")
    damaged.write_bytes(b"")
    assert derive(Recipe.load(copy / "recipe.yaml")).written == [damaged]
    assert "is no season" in deepesd("derive", copy / "recipe.yaml", "--season", "DFJ", expect=2).stderr
    assert "holds no tasmin" in deepesd("derive", copy / "recipe.yaml", "--threshold", "tasmin<0", expect=2).stderr


def test_monthly_files_pass_the_cordex_checkers(derived, data, tmp_path):
    check_cordex(files(derived, "pr_*_D_ssp585_*_mon_*"), data / "cordex-cmip6-tables", tmp_path / "tables")


def test_it_resumes_and_follows_the_daily_files(copy):
    recipe, root = Recipe.load(copy / "recipe.yaml"), copy / "work" / "output"
    assert derive(recipe).written == []
    (damaged,) = files(copy, "cdd_*-B_historical_*")
    damaged.write_bytes(damaged.read_bytes()[:-9])
    before = values_in(*files(copy, "rx1day_*-A_historical_*"))
    Project.file(
        SimpleNamespace(archive=copy / "archive"), "psl", "historical", "2003/2005", bend=lambda psl: psl.roll(lon=1)
    )
    settings = ["ensemble.experiments.rcp85=2006/2007"]
    assert produce(Recipe.load(copy / "recipe.yaml", overrides=settings), member="A", overwrite=True).ok
    errors = verify(root).errors
    assert sum("is out of date" in error for error in errors) == len(
        files(copy, "*-A_*_mon_*") + files(copy, "*-A_*_yr_*")
    )
    written = derive(recipe).written
    assert [path for path in written if "-A_" not in path.name] == [damaged]
    assert [path.stem[-9:] for path in files(copy, "cdd_*-A_rcp85_*")] == ["2006-2007"]
    assert not np.array_equal(values_in(*files(copy, "rx1day_*-A_historical_*")), before, equal_nan=True)
    assert verify(root).errors == []


def test_a_damaged_daily_file_fails_its_member_alone(copy):
    recipe = Recipe.load(copy / "recipe.yaml")
    with netCDF4.Dataset(files(copy, "pr_*-B_historical_*_day_*")[0], "a") as file:
        file["pr"][3, 4, 4] = 1e-3
    for path in files(copy, "pr_*_historical_*_mon_*"):
        path.unlink()
    result = derive(recipe)
    assert (list(result.failures), len(result.written)) == (["B_r1i1p1"], 1)
    assert "is damaged" in result.failures["B_r1i1p1"]
    with pytest.raises(InputError, match="no daily files of 'E'; it has A_r1i1p1"):
        derive(recipe, member="E")
    with pytest.raises(InputError, match="run `deepesd produce`"):
        derive(Recipe.load(copy / "recipe.yaml", workdir=copy / "empty"))


@pytest.mark.parametrize(
    ("name", "place", "value", "fault"),
    [
        ("fd", (1, 4, 4), 400, "implausible values"),
        ("fd", (1, 4, 4), 1e20, "its mask from 2004-01-01"),
        ("time_bnds", (0, 1), 19400, "not those of whole steps"),
    ],
)
def test_verify_finds_faults_in_derived_files(derived, tmp_path, name, place, value, fault):
    (original,) = files(derived, "fd_*_D_historical_*")
    (path := tmp_path / original.relative_to(derived)).parent.mkdir(parents=True)
    with netCDF4.Dataset(shutil.copy(original, path), "a") as file:
        file[name][place] = value
    assert fault in "".join(verify(tmp_path).errors)


def test_stations_and_a_season(tmp_path):
    project = Project(tmp_path, tmp_path)
    project.content |= training_data(tmp_path) | {"models": {"pr": {"architecture": "glm1"}}}
    rain = xr.load_dataset(tmp_path / "observations" / "pr.nc").pr
    rain.isel(lat=4, lon=[3, 5]).to_pandas().set_axis(["Léon", "b"], axis=1).to_csv(
        tmp_path / "pr.csv", date_format="%Y-%m-%d"
    )
    (tmp_path / "places.csv").write_text("id,lat,lon\nLéon,42.25,-0.25\nb,42.25,0.75\n", encoding="utf-8")
    project.content["observations"] = {"pr": {"files": "pr.csv", "units": "mm", "stations": "places.csv"}}
    project.content["publish"]["project"] = "ATLAS"
    project.gcm(runs=[("historical", "2003/2005")])
    train(recipe := project.recipe("ensemble.experiments={historical: 2003/2005}"))
    assert produce(recipe).ok
    assert derive(recipe).ok
    assert verify(project.output).errors == []
    daily, yearly = (xr.load_dataset(files(tmp_path, pattern)[0]) for pattern in ("pr_*_day_*", "rx1day_*"))
    assert yearly.station_id.values.tolist() == ["Léon", "b"]
    np.testing.assert_allclose(yearly.rx1day, daily.pr.groupby("time.year").max() * 86400, rtol=1e-6)
    check_cf(files(tmp_path, "rx1day_*")[0], "1.11")

    winters = project.recipe(
        "ensemble.experiments={historical: 2003/2005}", "months=[12, 1, 2]", f"publish.root={tmp_path}/djf"
    )
    assert produce(winters).ok
    assert len(derive(winters).written) == 8
    (monthly,) = (tmp_path / "djf").rglob("pr_*_mon_*.nc")
    (wettest,) = (tmp_path / "djf").rglob("rx1day_*_DJF_200312-200502.nc")
    np.testing.assert_allclose(
        xr.load_dataset(wettest).rx1day[0],
        daily.pr.sel(time=slice("2003-12", "2004-02")).max("time") * 86400,
        rtol=1e-6,
    )
    assert xr.load_dataset(monthly).time.dt.month.values.tolist() == [1, 2, 12] * 3
    assert verify(tmp_path / "djf").errors == []


def test_run_keeps_derived_files_in_step(copy):
    before = values_in(*files(copy, "rx1day_*-A_historical_*"))
    result = run(Recipe.load(copy / "recipe.yaml", overrides=["seed=1"]), overwrite=True)
    assert result.ok, result
    assert not np.array_equal(values_in(*files(copy, "rx1day_*-A_historical_*")), before, equal_nan=True)
