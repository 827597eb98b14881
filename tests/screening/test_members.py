"""What `plan`, `produce` and `report` do about a finding in a GCM. Each piece of advice is followed, and works."""

import re
import shutil
import zipfile

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from deepesd import plan, produce, report
from deepesd.catalog.scan import scan
from deepesd.days import Period
from tests.helpers import assert_same_files, deepesd, published
from tests.project import LON

pytestmark = pytest.mark.slow

CMIP6 = {"member": "r1i1p1f1"}


def colder(kelvin, days=slice(None)):
    def bend(dataset):
        dataset["ta"][days] -= kelvin
        return dataset

    return bend


def without(period, *absent, calendar="standard"):
    return lambda dataset: dataset.isel(time=~np.isin(Period.parse(period).days(calendar), absent))


def stating(**attributes):
    return lambda dataset: dataset.assign_attrs(attributes)


def recorded(project, part):
    with netCDF4.Dataset(min(project.output.rglob(f"tas_*{part}*.nc"))) as file:
        return file.deepesd_findings


def reason(project, *overrides):
    (member,) = plan(project.recipe(*overrides)).unusable
    return member["reason"]


def test_a_fault_stops_its_member_alone_until_it_is_accepted(project):
    project.gcm("A")
    project.gcm("B")
    faulty = project.file("ta", "rcp85", "2006/2007", "B", bend=colder(60, slice(40, 42)))
    said = deepesd("produce", project.path, expect=1).stderr
    assert f"B_r1i1p1: ta850 in {faulty.name}, from 2006-02-10 to 2006-02-11" in said
    assert {name.split("_")[2] for name in published(project.output)} == {"INST-A"}
    assert recorded(project, "A_rcp85") == "none"
    assert "2006-02-10" in reason(project)

    finding = re.search(r"add (\S+) to the recipe's `accept`", said)[1]
    project.content["accept"] = [finding]
    assert "warning" not in deepesd("produce", project.path).stderr
    assert recorded(project, "B_rcp85").startswith(f"{finding} (accepted): ")
    shutil.rmtree(project.folder / "work/cache")
    page = report(project.recipe()).path.read_text()
    assert f"Accepted, as {finding}" in page
    assert "Days that a series lacks" in page  # the caption of its plot


def test_every_shard_comes_to_the_same_verdict(project):
    project.gcm()
    project.file("ta", "rcp85", "2006/2007", bend=colder(22))
    failures = []
    for shard in (1, 2):
        shutil.rmtree(project.folder / "work/cache", ignore_errors=True)
        failures.append(produce(project.recipe(), shard=(shard, 2)).failures)
    assert failures[0] == failures[1]
    assert re.search(r"step in its mean: it is 2[123](\.\d)? K below", failures[0]["A_r1i1p1"])
    assert published(project.output) == {}


def test_published_files_are_kept_and_those_that_rest_on_a_fault_are_named(project):
    project.gcm()
    project.file("ta", "rcp85", "2006/2007", bend=colder(22))
    project.content["accept"] = re.findall(r"add (\S+) to", produce(project.recipe()).failures["A_r1i1p1"])
    assert produce(project.recipe()).ok
    before = published(project.output)
    failure = produce(project.recipe("accept=[]")).failures["A_r1i1p1"]
    assert {name for name in before if name in failure} == {name for name in before if "rcp85" in name}
    assert_same_files(project.output, before)


def test_a_fault_is_found_in_zarr_too(project):
    project.gcm()
    file = project.file("ta", "rcp85", "2006/2007", bend=colder(22))
    xr.load_dataset(file, decode_times=False).drop_encoding().to_zarr(file.with_suffix(".zarr"), consolidated=False)
    file.unlink()
    assert "step in its mean" in produce(project.recipe()).failures["A_r1i1p1"]


def test_plan_tells_of_a_grid_that_changes_but_not_of_another_crop(project):
    project.gcm()
    project.file("ta", "rcp85", "2006/2007", lon=np.arange(-6.0, 7, 2))
    assert plan(project.recipe()).members[0]["notes"] == []
    project.file("ta", "rcp85", "2006/2007", lon=np.r_[LON - 1, 5])
    assert "is on another grid" in plan(project.recipe()).members[0]["notes"][0]


def test_plan_refuses_dates_that_contradict_the_name(project):
    project.gcm()
    project.file(
        "psl", "rcp85", "2006/2007", bend=lambda each: each.assign_coords(time=each.time.copy(data=each.time - 20))
    )
    assert "than its name, which says 2006-01-01 to 2007-12-31" in reason(project)


def test_plan_tells_of_snapshots(project):
    def at_noon(dataset):
        dataset["psl"].attrs["cell_methods"] = "time: point"
        return dataset

    project.gcm()
    project.file("psl", "rcp85", "2006/2007", bend=at_noon)
    assert "One hour of the day is not the day's mean" in plan(project.recipe()).members[0]["notes"][0]


@pytest.mark.parametrize(
    ("past", "future", "how"),
    [("esm-hist", "esm-ssp585", "name"), ("hist-1950", "highres-future", "name"), ("hist-x", "ssp585", "key")],
)
def test_a_scenario_continues_its_own_past(project, past, future, how):
    project.gcm(runs=[(past, "2003/2005"), (future, "2015/2016")], **CMIP6)
    project.gcm(runs=[("historical", "2003/2005")], bias=4, **CMIP6)
    project.content["ensemble"]["experiments"] = {past: "2003/2005", future: "2015/2016"}
    project.content["ensemble"] |= {"parents": {future: past}} if how == "key" else {}
    assert produce(project.recipe()).ok
    means = [np.median(values[values < 1e19]) for name, values in published(project.output).items() if "tas_" in name]
    assert means[0] == pytest.approx(means[1], abs=1)  # with `historical` as its past, it would cool by 4 K
    assert "the mean changes" in report(project.recipe()).verdict[0]


def test_a_parent_of_another_label_is_followed(project):
    project.gcm(runs=[("historical", "2003/2005")], bias=4, **CMIP6)
    project.gcm(runs=[("historical", "2003/2005")], member="r2i1p1f1")
    parent = stating(parent_experiment_id="historical", parent_variant_label="r2i1p1f1")
    project.gcm(runs=[("ssp585", "2015/2016")], bend=parent, **CMIP6)
    tas = {}
    for version, parents in (("v20260101", {}), ("v20260102", {"ssp585": "historical"})):
        project.content["ensemble"] |= {"experiments": {"ssp585": "2015/2016"}, "parents": parents}
        written = produce(project.recipe(f"publish.version={version}")).written
        file = min(each for each in written if "tas_" in each.name)
        tas[bool(parents)] = float(xr.load_dataset(file).tas.mean())
    assert tas[False] - tas[True] == pytest.approx(4, abs=0.7)


def test_a_missing_day_is_filled_as_advised_and_recorded(project):
    project.gcm()
    project.file("ta", "rcp85", "2006/2007", bend=without("2006/2007", 20060710, 20060711))
    assert "`ensemble.max_missing_days: 2`" in reason(project)
    assert "2006-07-10 to 2006-07-11" in reason(project, "ensemble.max_missing_days=1")
    assert produce(project.recipe("ensemble.max_missing_days=2")).ok
    assert "lacks 2006-07-10 to 2006-07-11" in recorded(project, "rcp85")
    assert len(next(values for name, values in published(project.output).items() if "rcp85" in name)) == 730


def test_a_run_without_its_leap_days_is_used(project):
    project.gcm()
    project.file("ta", "historical", "2003/2005", bend=without("2003/2005", 20040229))
    assert "2004-02-29" in deepesd("produce", project.path).stderr


def in_an_older_version(project, file):
    project.file("ta", "rcp85", "2006", version="v2")
    return "mix_versions", lambda: project.content["ensemble"].update(mix_versions=True)


def under_another_name(_, file):
    partial = file.rename(file.with_suffix(".nc.1"))
    return "rename it", lambda: partial.rename(file)


def in_a_zip_file(project, file):
    with zipfile.ZipFile(project.archive / "order.zip", "w") as archive:
        archive.write(file, file.name)
    file.unlink()
    return "unpack", lambda: shutil.unpack_archive(project.archive / "order.zip", project.archive / "v1")


@pytest.mark.parametrize("hide", [in_an_older_version, under_another_name, in_a_zip_file])
def test_days_that_are_at_hand_are_pointed_to(project, hide):
    project.gcm(runs=[("historical", "2003/2005"), ("rcp85", "2006/2009")])
    project.content["ensemble"]["experiments"]["rcp85"] = "2006/2009"
    advice, follow = hide(project, next(project.archive.rglob("ta_*rcp85*")))
    assert advice in reason(project)
    follow()
    assert plan(project.recipe()).unusable == []


def as_catalog(project, table):
    table.to_csv(project.folder / "catalog.csv", index=False)
    project.content["ensemble"]["catalogs"] = [{"path": "catalog.csv"}]


COLUMNS = ["path", "source_id", "experiment_id", "member_id", "variable_id", "version"]


def test_datasets_that_an_unknown_column_tells_apart_are_not_joined(project):
    project.gcm()
    project.gcm(runs=[("rcp85", "2006/2007")], version="v2", bias=1)
    table = pd.DataFrame(scan(project.archive))[COLUMNS]
    as_catalog(project, table.assign(setup=table.version.map({"v1": "wet", "v2": "dry"})))
    assert "column `setup` tells apart (dry, wet)" in reason(project)
    assert plan(project.recipe("ensemble.select={setup: wet}")).unusable == []


def test_files_that_name_different_models_are_not_joined(project):
    project.gcm(runs=[("historical", "2003/2005")], bend=stating(model_id="A"))
    project.gcm(runs=[("rcp85", "2006/2007")], bend=stating(model_id="Other"))
    assert "They are different datasets" in reason(project)


def test_monthly_files_in_a_catalog_without_a_known_table_point_to_columns(project):
    project.gcm()
    project.file("ta", "rcp85", "2006/2007", table="zz", bend=lambda each: each.isel(time=slice(15, None, 30)))
    files = [(path, *path.name.split("_")) for path in project.archive.rglob("*.nc")]
    names = ["path", "variable_id", "step", "source_id", "experiment_id", "member_id", "dates"]
    as_catalog(project, pd.DataFrame(files, columns=names))
    assert "`columns: {table_id: NAME}`" in reason(project)
    project.content["ensemble"]["catalogs"][0]["columns"] = {"table_id": "step"}
    assert plan(project.recipe()).unusable == []
