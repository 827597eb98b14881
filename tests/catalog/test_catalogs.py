import json

import intake_esm
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from deepesd import InputError, open_predictors, plan
from deepesd.catalog.members import by_member
from deepesd.catalog.search import search
from deepesd.catalog.table import read_catalog
from tests.helpers import days_of, deepesd
from tests.read.server import serving


def usable(project, *overrides):
    return [member["id"] for member in plan(project.recipe(*overrides)).members]


def reason(project, *overrides):
    return plan(project.recipe(*overrides)).unusable[0]["reason"]


def regridded(project, experiment, *overrides):
    return open_predictors(project.recipe(*overrides), "*", experiment, stage="regridded")


def constant(value):
    return lambda dataset: dataset.map(lambda array: xr.full_like(array, value), keep_attrs=True)


def test_build_gives_a_catalog_that_intake_esm_opens(project):
    project.gcm("A")
    project.gcm("B", [("historical", "2003"), ("historical", "2004")], member="r1i1p1f2", calendar="noleap")
    (project.archive / "latest").symlink_to("v1")
    (project.archive / "v1" / "loop").symlink_to("..")
    facets = {"model_id": "C", "experiment_id": "rcp45", "table_id": "Table day (1 May)", "realization": 2}
    facets |= {"initialization_method": 1, "physics_version": 1}
    project.file("psl", "x", "2003", bend=lambda d: d.assign_attrs(facets)).rename(project.archive / "download.nc")
    deepesd("catalog", "build", project.archive, "-o", project.folder / "c.json")
    catalog = intake_esm.esm_datastore(project.folder / "c.json")
    assert catalog.df.groupby("source_id").size().to_dict() == {"A": 4, "B": 4, "C": 1}
    assert catalog.search(source_id="C").df[["member_id", "table_id"]].values.tolist() == [["r2i1p1", "day"]]
    (dataset,) = catalog.search(source_id="B").to_dataset_dict(progressbar=False, threaded=False).values()
    assert (set(dataset), dataset.sizes["time"]) == ({"ta", "psl"}, 730)
    assert usable(project, f"ensemble.catalogs={json.dumps(str(project.folder / 'c.json'))}") == ["A_r1i1p1"]


LAYOUTS = {
    "model,experiment,ensemble_member,variable,mip_table,frequency,temporal_subset,path": (
        "G,{e},r1i1p1,{v},day,day,{t},{p}"
    ),
    "source_id,experiment_id,member_id,variable_id,table_id,zstore": "G,{e},r1i1p1,{v},day,{p}",
    "Source ID;Experiment ID;Member ID;Variable ID;Table ID;PATH": "G;{e};r1i1p1;{v};Day;{p}",
    "model_id,driving_model_id,experiment_id,member,variable_id,frequency,time_min,time_max,uri": (
        "R,G,{e},r1i1p1,{v},day,19000101,19001231,{p}"
    ),
    "source_id,driving_source_id,driving_experiment_id,driving_variant_label,variable_id,frequency,path": (
        "R,G,{e},r1i1p1,{v},day,{p}"
    ),
    "rcm,driver,scenario,member_id,variable,frequency,bias_correction,path": "R,G,{s},G.R,{v},day,raw,{p}",
}


def write_catalog(project, header, row, paths):
    rows = []
    for path in paths:
        variable, _, _, experiment, _, dates = path.stem.split("_")
        where, short = path.relative_to(project.folder), experiment.replace("historical", "hist")
        rows.append(row.format(e=experiment, s=short, v=variable, t=dates, p=where))
    (project.folder / "c.csv").write_text("\r\n".join(["My catalog", header, *rows, ""]), encoding="utf-16")
    description = {"catalog_file": "/home/somebody/c.csv", "assets": {"column_name": "wrong"}}
    (project.folder / "c.json").write_text(json.dumps(description))
    project.content["ensemble"]["catalogs"] = ["c.json"]


@pytest.mark.parametrize("header", LAYOUTS)
def test_column_layouts(project, header):
    paths = project.gcm()
    write_catalog(project, header, LAYOUTS[header], paths)
    np.testing.assert_array_equal(regridded(project, "rcp85").psl, xr.load_dataset(paths[-1]).psl)
    (member,) = plan(project.recipe("ensemble.select={source_id: 'g*'}")).members
    assert (member["source_id"], member["rcm_id"]) == ("G", "R" * LAYOUTS[header].startswith("R"))
    assert member["experiments"] == {"historical": "2003/2005", "rcp85": "2006/2007"}


def test_columns_can_be_named_in_the_recipe(project):
    write_catalog(project, "who,experiment,member,variable,path", "G,{e},r1i1p1,{v},{p}", project.gcm())
    with pytest.raises(InputError, match="no column for source_id"):
        usable(project)
    project.content["ensemble"]["catalogs"] = [{"path": "c.json", "columns": {"source_id": "who"}}]
    assert usable(project) == ["G_r1i1p1"]


def test_select_takes_values_lists_and_anchored_globs(project):
    for model in ("A", "AB", "BA"):
        project.gcm(model)
    assert usable(project, "ensemble.select={source_id: A}") == ["A_r1i1p1"]
    assert usable(project, "ensemble.select={source_id: 'A*'}") == ["A_r1i1p1", "AB_r1i1p1"]
    assert usable(project, "ensemble.select=[{source_id: [A]}, {source_id: BA}]") == ["A_r1i1p1", "BA_r1i1p1"]
    with pytest.raises(InputError, match="did you mean source_id"):
        usable(project, "ensemble.select={sorce_id: A}")
    with pytest.raises(InputError, match="They hold A, AB, BA"):
        usable(project, "ensemble.select={source_id: Z}")


def test_the_newest_version_by_number_and_mixing_only_on_request(project):
    project.gcm(version="v9")
    project.file("psl", "rcp85", "2006/2007", version="v10", bend=constant(1e5))
    assert (regridded(project, "rcp85").psl == 1e5).all()
    project.file("ta", "historical", "2005", version="v10", bend=constant(250))
    assert "historical lacks 2003-01-01 to 2004-12-31 of ta850" in reason(project)
    mixed = regridded(project, "historical", "ensemble.mix_versions=true").ta850
    assert (mixed == 250).all(["lat", "lon"]).sum() == 365


def test_one_member_and_grid_for_all_variables(project):
    project.content["ensemble"]["experiments"] = {"historical": "2003/2004"}
    project.file("ta", "historical", "2003/2004", member="r1i1p1f1")
    project.file("psl", "historical", "2003/2004", member="r2i1p1f1", bend=constant(9e4))
    project.gcm(runs=[("historical", "2003/2004")], member="r2i1p1f1", grid="gr", bend=lambda d: d)
    assert usable(project) == ["A_r2i1p1f1"]
    assert "historical has no daily psl" in reason(project)
    assert (regridded(project, "historical").psl > 9.5e4).all()


def test_eday_stands_in_and_other_tables_do_not(project):
    project.content["ensemble"]["experiments"] = {"historical": "2003/2004"}
    project.file("psl", "historical", "2003/2004")
    project.file("ta", "historical", "2003/2004", table="cfDay")
    assert "no daily ta850" in reason(project)
    project.file("ta", "historical", "2003/2004", bend=lambda d: d.assign_coords(plev=d.plev.copy(data=[5e4])))
    assert "levels 500 hPa" in reason(project)
    project.file("ta", "historical", "2003/2004", table="Eday", bend=constant(260))
    assert (regridded(project, "historical").ta850 == 260).all()


def test_december_2005_comes_from_the_scenario_and_a_short_end_is_kept(project):
    project.gcm(runs=[("historical", "2002-12/2005-11"), ("rcp85", "2005-12/2007-11")], calendar="360_day")
    found = plan(project.recipe())
    assert found.members[0]["notes"][0] == "historical: 2005-12-01 to 2005-12-30 taken from rcp85"
    assert {file["path"][-20:-3] for file in found.files} == {"20030101-20051230", "20060101-20071130"}
    assert len(days_of(regridded(project, "historical"))) == 3 * 360
    assert "rcp85 lacks 2007-12-01 to 2009-12-30" in reason(project, "ensemble.experiments.rcp85=2006/2009")


def test_overlapping_experiments_are_cut_at_the_protocol_boundary(project):
    project.file("ta", "historical", "2003/2012", bend=constant(270))
    project.file("ta", "rcp85", "2000/2007", bend=constant(280))
    project.file("psl", "historical", "2003/2005")
    project.file("psl", "rcp85", "2006/2007")
    assert (regridded(project, "historical").ta850 == 270).all()
    assert (regridded(project, "rcp85").ta850 == 280).all()


@pytest.mark.parametrize(
    ("periods", "expected"),
    [
        (["2003", "2005"], "historical lacks 2004-01-01 to 2004-12-31"),
        (["2003/2005-11"], "historical lacks 2005-12-01 to 2005-12-31"),
        (["2004-06/2005"], "historical lacks 2003-01-01 to 2004-05-31"),
    ],
)
def test_holes_are_named(project, periods, expected):
    project.gcm(runs=[*(("historical", period) for period in periods), ("rcp85", "2006/2007")])
    assert expected in reason(project)


def test_the_reference_period_is_checked_too(project):
    project.gcm(runs=[("historical", "2005"), ("rcp85", "2006/2007")])
    assert "the reference period lacks" in reason(project, "ensemble.experiments={rcp85: 2006/2007}")


def test_files_outside_the_periods_are_not_opened(project):
    project.gcm()
    project.file("ta", "rcp85", "2300").write_text("damaged")
    assert usable(project) == ["A_r1i1p1"]


def test_a_regional_source_that_does_not_cover_the_grid(project):
    project.gcm(lon=np.arange(0.0, 9, 2))
    assert "does not cover the target: 5 of 25 points (lon -4 to -4" in reason(project)


def test_corrections_mend_false_units(project):
    project.gcm(bend=lambda d: d.assign(psl=(d.psl / 100).assign_attrs(units="Pa")) if "psl" in d else d)
    with pytest.raises(InputError, match="implausible"):
        regridded(project, "rcp85").load()
    mended = regridded(project, "rcp85", "ensemble.corrections=[{files: 'psl_*', units: hPa}]")
    assert float(mended.psl.mean()) == pytest.approx(101500, abs=200)


@pytest.mark.slow
def test_real_catalogs_are_planned_from_their_rows(project, data):
    def planned(name, experiments):
        catalog = json.dumps(str(data / "catalogs" / f"{name}.json"))
        found = plan(project.recipe(f"ensemble.catalogs={catalog}", f"ensemble.experiments={experiments}"))
        return {m["id"]: m for m in found.members}, {m["id"]: m["reason"] for m in found.unusable}

    members, unusable = planned("glade-cmip5", "{historical: 1985/2005, rcp85: 2006/2100}")
    assert members["MPI-ESM-LR_r1i1p1"]["out_of_reach"].endswith("does not exist")
    assert "historical has no daily ta850, psl" in unusable["CanESM2_r1i1p1"]
    assert len(unusable) > len(members) > 5
    members, unusable = planned("ceda-intake-cordex-posix-nc", "{historical: 1985/2005}")
    assert any(member["rcm_id"].startswith("MOHC-") for member in members.values())


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize(("form", "served"), [("zarr", False), ("zarr", True), ("netcdf", True)])
def test_pangeo_layout_with_local_and_served_assets(project, form, served):
    project.content["ensemble"]["experiments"] = {"historical": "2003/2004"}
    rows = ["source_id,experiment_id,member_id,table_id,variable_id,grid_label,zstore,dcpp_init_year,version"]
    expected = {}
    for name, version in (("psl", "2019-03-01"), ("psl", "2019-11-01"), ("ta", "20190301")):
        bend = constant(9e4) if version == "2019-03-01" else None
        path = project.file(name, "historical", "2003/2004", version=version, calendar="noleap", bend=bend)
        expected[name] = xr.load_dataset(path, decode_times=False)
        if form == "zarr":
            expected[name].drop_encoding().to_zarr(path := path.parent / name, zarr_format=2)
        place = f"{path.relative_to(project.archive)}{'/' * path.is_dir()}"
        rows.append(f"G,historical,r1i1p1f1,day,{name},gn,{place},NA,{version}")
    (project.archive / "c.csv").write_text("\n".join(rows))
    (project.archive / "c.json").write_text(json.dumps({"catalog_file": "c.csv", "assets": {"column_name": "zstore"}}))
    with serving(project.archive) as server:
        server.failures = 1
        project.content["ensemble"]["catalogs"] = [f"{server.url if served else 'archive'}/c.json"]
        result = regridded(project, "historical", "ensemble.select={frequency: day}").load()
    np.testing.assert_array_equal(result.psl, expected["psl"].psl)
    np.testing.assert_array_equal(result.ta850, expected["ta"].ta[:, 0])


def test_a_version_at_the_end_of_a_file_name(project):
    *_, path = project.gcm(version="cds")
    path.rename(path.with_stem(f"{path.stem}_v20200101"))
    older = project.file("psl", "rcp85", "2006/2008", version="cds", bend=constant(9e4))
    older.rename(older.with_stem(f"{older.stem}_v20190101"))
    assert (regridded(project, "rcp85").psl > 9.5e4).all()


def test_the_real_pangeo_catalog_gives_its_rows(data):
    plain = pd.read_csv(data / "catalogs" / "pangeo-gcp-subset.csv.gz", dtype=str)
    plain = plain[plain.table_id == plain.table_id.mode()[0]]
    found = search(
        read_catalog(str(data / "catalogs" / "pangeo-gcp-subset.json"), {}), [{"table_id": [plain.table_id.iloc[0]]}]
    )
    rows = [(member.id, row.path, row.version) for member, own in by_member(found).items() for row in own]
    assert sorted(rows) == sorted(
        zip(plain.source_id + "_" + plain.member_id, plain.zstore, plain.version, strict=True)
    )
