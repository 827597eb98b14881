"""An output in the hands of someone who has neither its recipe nor its work folder."""

import json
import runpy
import shutil
import subprocess

import intake
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapefile
import xarray as xr

from deepesd import InputError, derive, open_ensemble, produce, train, validate, verify
from tests.checkers import check_cf
from tests.helpers import deepesd, write
from tests.project import Project, training_data

pytestmark = pytest.mark.slow
STATIONS = "id,name,lat,lon,altitude\n0042,Le\u00f3n,41,-1,916\nb,=1+1,41.5,0,\nc,C,40.5,1,3\n"


def made_and_moved(folder, at_stations):
    project = Project(folder / "original", folder)
    project.content |= training_data(project.folder)
    if at_stations:
        (project.folder / "stations.csv").write_text(STATIONS)
        for name, units, ids in (("tas", "degC", ["0042", "b", "c"]), ("pr", "mm", ["c", "0042"])):
            observed = xr.load_dataset(project.folder / "observations" / f"{name}.nc")[name]
            table = pd.DataFrame(observed[:, 2, 1 : 1 + len(ids)].values, observed.time.values, ids)
            table.round(1).to_csv(project.folder / f"{name}.csv", index_label="date")
            sources = project.content["observations"] = project.content["observations"] if name == "pr" else {}
            sources[name] = {"files": f"{name}.csv", "units": units}
    project.content["periods"] |= {"train": "2001/2004", "test": "2005"}
    project.gcm("A")
    project.gcm("B", calendar="360_day")
    train(recipe := project.recipe())
    assert produce(recipe).ok
    assert derive(recipe, thresholds=["tas<8"]).ok
    if at_stations:
        validate(recipe)
    shutil.copytree(project.output, folder / "copy", ignore=shutil.ignore_patterns(".*"))
    shutil.rmtree(project.folder)


@pytest.fixture(scope="module")
def grid(once):
    return once("moved-grid", lambda folder: made_and_moved(folder, False)) / "copy"


@pytest.fixture(scope="module")
def stations(once):
    return once("moved-stations", lambda folder: made_and_moved(folder, True)) / "copy"


def exported(root, folder, *options):
    said = deepesd("export", root, "-o", folder / "out.csv", *options).stdout
    return pd.read_csv(folder / "out.csv", dtype={"place": str}), said


def daily(root, pattern):
    return sorted(root.rglob(f"{pattern}_*_day_*.nc"))


@pytest.mark.parametrize("kind", ["grid", "stations"])
def test_a_copy_is_verified_and_opens_with_intake_esm(request, kind, tmp_path):
    root = shutil.copytree(request.getfixturevalue(kind), tmp_path / "else where")
    assert verify(root).errors == []
    before = pd.read_csv(root / "catalog.csv", dtype=str)
    deepesd("catalog", "refresh", root)
    pd.testing.assert_frame_equal(
        pd.read_csv(root / "catalog.csv", dtype=str).drop(columns="path"), before.drop(columns="path")
    )
    assert str(root) in next(root.glob("mapfiles/*.map")).read_text()
    catalog = intake.open_esm_datastore(str(root / "catalog.json"))
    for query in ({"frequency": "yr", "variable_id": ["rx5day", "cdd"]}, {"frequency": "day", "variable_id": "tas"}):
        options = {"engine": "h5netcdf", "chunks": {}}
        runs = catalog.search(**query).to_dataset_dict(xarray_open_kwargs=options, progressbar=False)
        assert sorted(run.sizes["time"] for run in runs.values()) in ([2, 2, 3, 3], [720, 730, 1080, 1096])
    assert verify(root).errors == []


def test_what_a_copy_lacks_is_named_and_never_blessed(grid, tmp_path):
    root = shutil.copytree(grid, tmp_path / "copy")
    lost, damaged = daily(root, "tas_*-A_rcp85")[0], daily(root, "pr_*-A_rcp85")[0]
    lost.unlink()
    damaged.write_bytes(damaged.read_bytes()[:-1] + b"x")
    errors = deepesd("verify", root, expect=1).stderr
    assert f"{lost.name}: is listed in SHA256SUMS, but missing" in errors
    assert f"{damaged.name}: its checksum differs" in errors
    assert "is damaged" in deepesd("catalog", "refresh", root, expect=2).stderr
    assert "is missing" in deepesd("export", root, "--at=0,41", "-o", tmp_path / "a.csv", expect=2).stderr


def test_places_have_the_values_of_their_cells(grid, tmp_path):
    tas = xr.open_dataset(daily(grid, "tas_*-B_rcp85")[0]).tas
    lon, lat = float(tas.lon[3]) + 0.1, float(tas.lat[2]) - 0.1
    (tmp_path / "towns.csv").write_text(f"town;lat;lon\n@home;{lat};{lon}\n")
    table, said = exported(
        grid, tmp_path, f"--at={lon},{lat}", "--places", tmp_path / "towns.csv", "--member=B", "--period=2006-02/2007"
    )
    assert f"the cell at lon {float(tas.lon[3]):g}, lat {float(tas.lat[2]):g}, 1" in said
    assert set(table["place"]) == {f"lon {lon:g}, lat {lat:g}", "'@home"}
    assert list(table.iloc[0].drop(["place", "value"])) == ["2006-02-01", "pr", "B", "r1i1p1", "rcp85", 1, "mm/day"]
    ours = table[(table["variable"] == "tas") & (table["place"] == "'@home")]
    assert ours["date"].iloc[29] == "2006-02-30"
    np.testing.assert_allclose(ours["value"], tas.sel(lon=lon, lat=lat, method="nearest")[30:] - 273.15, atol=1e-4)
    sea = tas[0].stack(cell=("lat", "lon")).isnull().idxmax().item()
    for point, problem in ((f"{sea[1]},{sea[0]}", "as in the sea"), ("30,60", "lies outside")):
        error = deepesd("export", grid, f"--at={point}", "-o", tmp_path / "no.csv", expect=2).stderr
        assert problem in error
        assert "The nearest is the cell at" in error
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out.csv", "towns.csv"]


def test_the_mean_of_a_region_is_that_of_cdo(grid, tmp_path):
    path = daily(grid, "pr_*-A_rcp85")[0]
    cells = xr.open_dataset(path)
    (west, east), (south, north) = cells.lon_bnds.values[[0, 4], [0, 1]], cells.lat_bnds.values[[0, 3], [0, 1]]
    ring = np.array([(west, south), (west, north), (east, north), (east, south), (west, south)])
    feature = {
        "type": "Feature",
        "properties": {"name": "Basin"},
        "geometry": {"type": "Polygon", "coordinates": [ring.tolist()]},
    }
    (tmp_path / "a.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": [feature]}))
    with shapefile.Writer(tmp_path / "a.shp") as shapes:  # Mercator keeps a box of degrees a box
        shapes.field("NAME")
        shapes.poly([np.column_stack(pyproj.Proj("EPSG:3857")(*ring.T)).tolist()])
        shapes.record("Basin")
    (tmp_path / "a.prj").write_text(pyproj.CRS("EPSG:3857").to_wkt("WKT1_ESRI"))
    if not shutil.which("cdo"):
        pytest.skip("CDO is not installed")
    command = [
        "cdo",
        "-s",
        "outputf,%.6f,1",
        "-mulc,86400",
        "-fldmean",
        f"-sellonlatbox,{west},{east},{south},{north}",
        path,
    ]
    expected = np.array(subprocess.run(command, check=True, capture_output=True, text=True).stdout.split(), float)
    for name in ("a.geojson", "a.shp"):
        table, _ = exported(
            grid, tmp_path, "--regions", tmp_path / name, "--variable=pr", "--member=A", "--experiment=rcp85"
        )
        assert set(table["place"]) == {"Basin"}
        np.testing.assert_allclose(table["value"], expected, atol=2e-4, rtol=1e-4)


def test_stations_have_names_and_heights(stations, tmp_path):
    run = open_ensemble(stations)["A_r1i1p1/rcp85/DeepESD-r1"].to_dataset()
    leon = run.sel(station="0042")
    assert (leon.station_name.item(), leon.alt.item()) == ("Le\u00f3n", 916)
    assert run.pr.sel(station="b").isnull().all()
    check_cf(daily(stations, "tas_*-A_rcp85")[0], "1.6")
    table, _ = exported(stations, tmp_path, "--member=A", "--experiment=rcp85")
    assert set(table["place"]) == {"Le\u00f3n (0042)", "'=1+1 (b)", "C (c)"}
    np.testing.assert_allclose(
        table.query("variable == 'pr' and place == 'Le\u00f3n (0042)'")["value"], leon.pr * 86400, atol=1e-4
    )
    table, _ = exported(
        stations, tmp_path, "--station=LE\u00d3N", "--variable=tasLt8", "--member=A", "--period=2006/2007"
    )
    assert table[["date", "units"]].values.tolist() == [["2006-01-01", "days"], ["2007-01-01", "days"]]
    assert table["value"].tolist() == (leon.tas < 281.15).groupby("time.year").sum().values.tolist()


@pytest.mark.parametrize("kind", ["grid", "stations"])
def test_zarr_holds_the_tree(request, kind, tmp_path):
    root = request.getfixturevalue(kind)
    deepesd("export", root, "-o", tmp_path / "all.zarr")
    stored = xr.open_datatree(
        tmp_path / "all.zarr", engine="zarr", decode_times=xr.coders.CFDatetimeCoder(use_cftime=True)
    )
    xr.testing.assert_identical(stored.load(), open_ensemble(root).load())
    assert stored["A_r1i1p1/rcp85/DeepESD-r1"].tas.encoding["chunks"][0] == 730


def test_the_readme_describes_the_tree_and_its_lines_open_it(stations, tmp_path, monkeypatch, capsys):
    text = (stations / "README.md").read_text()
    for part in (
        "| day | pr, tas | A_r1i1p1, B_r1i1p1 | historical 2003-2005, rcp85 2006-2007 | 1 | 8 |",
        "had not seen (2005/2005)",
        "RMSE",
        "Cite as",
    ):
        assert part in text
    (tmp_path / "lines.py").write_text(text.partition("```python")[2].partition("```")[0])
    monkeypatch.chdir(stations)
    runpy.run_path(tmp_path / "lines.py")
    assert "B_r1i1p1/rcp85/DeepESD-r1" in capsys.readouterr().out


def test_a_warming_level_may_begin_in_the_historical_run(grid, tmp_path):
    rows = ["model, ensemble, exp, warming_level, start_year, end_year", "A, r1i1p1, rcp85, 2.0, 2005, 2006"]
    (tmp_path / "levels.csv").write_text("\n".join(["# a remark", *rows, "B, r1i1p1, rcp85, 2.0, 2007, 2008"]))
    tree, whole = open_ensemble(grid, warming_level=2, warming_levels=tmp_path / "levels.csv"), open_ensemble(grid)
    parts = [whole[f"A_r1i1p1/{name}/DeepESD-r1"].tas for name in ("historical", "rcp85")]
    xr.testing.assert_equal(
        tree["A_r1i1p1/rcp85/DeepESD-r1"].tas, xr.concat(parts, "time").sel(time=slice("2005", "2006"))
    )
    assert list(tree["B_r1i1p1"]) == ["historical"]
    assert tree.attrs["left_out"] == "B r1i1p1 rcp85 reaches 2 K in 2007/2008, and those years were not all downscaled"


def test_a_level_that_the_table_lacks_is_refused(grid, tmp_path):
    (tmp_path / "levels.csv").write_text(
        "model,ensemble,exp,warming_level,start_year,end_year\nA,r1i1p1,rcp85,2,2005,2006"
    )
    with pytest.raises(InputError, match=r"no level of 2\.5 K; it has 2\.0"):
        open_ensemble(grid, warming_level=2.5, warming_levels=tmp_path / "levels.csv")


def test_the_indices_of_a_corrected_variable_are_not_exported(project, tmp_path):
    project.gcm()
    del project.content["models"]["tas"]
    produce(project.recipe())
    derive(project.recipe(), thresholds=["pr>=5"])
    produce(project.recipe("models.pr.sampling=coherent", "publish.version=v20270101"))
    options = ["--at=0,42", "--variable=rx1day"]
    assert (
        "a newer version replaces"
        in deepesd("export", project.output, *options, "-o", tmp_path / "a.csv", expect=2).stderr
    )
    older, _ = exported(project.output, tmp_path, *options, "--version=v20260101")
    derive(project.recipe("models.pr.sampling=coherent", "publish.version=v20270101"))
    newer, _ = exported(project.output, tmp_path, *options)
    assert (older["value"] != newer["value"]).all()
    assert {path.parent.name for path in project.output.rglob("prGe5_*.nc")} == {"v20260101", "v20270101"}


def test_stations_that_only_share_their_numbers_are_kept_apart(tmp_path):
    project = Project(tmp_path, tmp_path)
    project.content |= training_data(tmp_path) | {"observations": "stations/*.nc"}
    for name, rows in (("tas", [2, 3]), ("pr", [4, 5])):
        observed = xr.load_dataset(tmp_path / "observations" / f"{name}.nc")
        points = observed.isel(lat=xr.DataArray(rows, dims="station"), lon=xr.DataArray([3, 4], dims="station"))
        write(points.assign_attrs(featureType="timeSeries"), tmp_path / "stations" / f"{name}.nc")
    project.gcm()
    train(project.recipe())
    runs = open_ensemble(produce(project.recipe()).root)["A_r1i1p1/rcp85"]
    assert {name: run.lat.values.tolist() for name, run in runs.items()} == {
        "DeepESD-r1": [42.25, 42.75],
        "DeepESD-r1-tas": [41.25, 41.75],
    }
