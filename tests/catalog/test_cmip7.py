"""Synthetic files, named and laid out as WCRP's tables prescribe."""

import numpy as np
import pytest
import xarray as xr

from deepesd import InputError, open_field, open_predictors, plan, produce, verify
from deepesd.catalog.members import Member, by_member, choices
from deepesd.catalog.scan import build
from deepesd.catalog.table import read_catalog
from deepesd.days import Period
from deepesd.experiments import experiment_on, forcing_of
from deepesd.publish.datasets import select_version
from tests.helpers import field, write
from tests.project import toy

BRANDS = {"ta": "tavg-p19-hxy-air", "psl": "tavg-u-hxy-u"}


def branded_file(folder, dataset, brand, experiment="historical", period="2020/2021", region="glb", grid="g101"):
    (name,) = (name for name in dataset if dataset[name].ndim > 2)
    days = Period.parse(period).days("standard")
    facets = {"source_id": "A", "experiment_id": experiment, "variant_label": "r1i1p1f1", "frequency": "day"}
    dataset.attrs = facets | {"branding_suffix": brand, "region": region, "table_id": "atmos", "grid_label": grid}
    place = f"MIP-DRS7/CMIP7/CMIP/INST/A/{experiment}/r1i1p1f1/{region}/day/{name}/{brand}/{grid}/20260801"
    file = f"{name}_{brand}_day_{region}_{grid}_A_{experiment}_r1i1p1f1_{days[0]}-{days[-1]}.nc"
    return write(dataset, folder / place / file)


def run(project, experiment, period, pressure, **where):
    branded_file(project.archive, toy("ta", period), BRANDS["ta"], experiment, period)
    psl = toy("psl", period)
    psl["psl"].values[:] = pressure
    branded_file(project.archive, psl, BRANDS["psl"], experiment, period, **where)


def pressures(project, member, experiment):
    predictors = open_predictors(project.recipe(), member, experiment, stage="regridded")
    return predictors["psl"].groupby("time.year").mean(...).values.round().tolist()


def test_eras_and_emission_driven_runs_stay_apart_and_are_cut_at_2022(project):
    project.content["harmonization"] = {"method": "none"}
    project.content["ensemble"]["experiments"] = dict.fromkeys(["scen7-h", "esm-scen7-h", "ssp585"], "2021/2022")
    run(project, "historical", "2021/2022", 100_100)
    run(project, "scen7-h", "2021/2022", 100_200)
    run(project, "esm-hist", "2021", 100_300)
    run(project, "esm-scen7-h", "2022", 100_400)
    project.gcm("A", [("ssp585", "2021/2022")], member="r1i1p1f1")
    refused = plan(project.recipe()).unusable
    found = plan(project.recipe("publish.project=OURS"))
    assert {member["id"]: (member["era"], *member["experiments"]) for member in found.members} == {
        "A_r1i1p1f1": ("CMIP6", "ssp585"),
        "A_r1i1p1f1_CMIP7": ("CMIP7", "scen7-h"),
        "A-esm_r1i1p1f1_CMIP7": ("CMIP7", "esm-scen7-h"),
    }
    for member in found.members:
        parsed = Member.from_id(member["id"])
        assert (parsed.id, parsed.source_id, parsed.era) == (member["id"], "A", member["era"])
    assert ["publish.project" in member["reason"] for member in refused] == [True, True]
    assert pressures(project, "A_*_CMIP7", "scen7-h") == [100_100, 100_200]
    assert pressures(project, "A-esm", "esm-scen7-h") == [100_300, 100_400]


def test_a_member_is_published_under_a_project_of_ones_own(project):
    project.content["ensemble"]["experiments"] = {"historical": "2003/2004", "scen7-m": "2022"}
    project.content["publish"]["project"] = "OURS"
    run(project, "historical", "2003/2004", toy("psl", "2003/2004").psl, grid="g102")
    run(project, "scen7-m", "2022", toy("psl", "2022", seed=1).psl, grid="g102")
    (member,) = plan(project.recipe()).members
    assert "g101 with g102 is used" in member["notes"][-1]
    made = produce(project.recipe())
    assert (made.failures, len(made.written)) == ({}, 4)
    with xr.open_dataset(made.written[0]) as file:
        assert (file.mip_era, file.driving_source_id, file.driving_institution_id) == ("CMIP7", "A", "INST")
    assert verify(made.root).ok
    assert {dataset.member for dataset in select_version(made.root).datasets} == {member["id"]}


def temperature(value):
    dataset = field("tas", "2020/2021")
    dataset["tas"].values[:] = value
    dataset["tas"].attrs.pop("cell_methods", None)
    return dataset


@pytest.mark.parametrize("renamed", [False, True])
def test_each_temperature_comes_from_its_own_brand(tmp_path, renamed):
    values = {"tavg-h2m-hxy-u": 280, "tmax-h2m-hxy-u": 285, "tmin-h2m-hxy-u": 275, "tmax-h2m-hxy-crp": 290}
    paths = {brand: branded_file(tmp_path, temperature(value), brand) for brand, value in values.items()}
    if renamed:  # only the attributes are left to tell
        paths = {brand: path.rename(tmp_path / f"download{values[brand]}.nc") for brand, path in paths.items()}
    build([tmp_path], tmp_path / "c.json")
    (rows,) = by_member(read_catalog(str(tmp_path / "c.json"), {})).values()
    assert {(row.table, row.version) for row in rows} == {("day", "" if renamed else "v20260801")}
    for name, own in zip(("tas", "tasmax", "tasmin"), paths, strict=False):
        assert [[row.path for row in option] for option in choices(rows, name)] == [[str(paths[own])]]
        assert float(open_field(paths[own], name).mean()) == pytest.approx(values[own])
        for other in set(paths) - {own}:
            with pytest.raises(InputError):
                open_field(paths[other], name)


def test_a_catalog_gives_levels_only_from_fitting_brands_and_the_globe_first(tmp_path):
    listed = [
        ("tavg-700hPa-hxy-air", "glb"),
        ("tavg-p19-hxy-air", "nh"),
        ("tavg-p19-hxy-air", "GLB"),
        ("tavg-al-hxy-u", "glb"),
        ("tavg-p39-hy-air", "glb"),
        ("tpt-p3-hxy-air", "glb"),
    ]
    lines = [
        "source_id,experiment_id,variant_label,table_id,frequency,variable_id,variable_branding_suffix,region,path"
    ]
    lines += [
        f"A,historical,r1i1p1f1,atmos,day,ta,{brand},{region},/{n}.nc" for n, (brand, region) in enumerate(listed)
    ]
    (tmp_path / "c.csv").write_text("\n".join(lines))
    ((member, rows),) = by_member(read_catalog(str(tmp_path / "c.csv"), {})).items()
    assert (member.era, rows[0].table) == ("CMIP7", "day")
    assert [row.path for (row,) in choices(rows, "ta700")] == ["/2.nc", "/0.nc", "/1.nc"]
    assert [row.path for (row,) in choices(rows, "ta850")] == ["/2.nc", "/1.nc"]


def test_scenarios_start_in_2022_and_are_told_apart():
    for scenario in ("scen7-vl", "esm-scen7-vl"):
        assert [experiment_on(day, scenario) for day in (20211231, 20220101)] == ["historical", scenario]
    assert forcing_of("scen7-h") == forcing_of("esm-scen7-h")
    assert forcing_of("scen7-h-ext") != forcing_of("scen7-m-ext")
    assert forcing_of("rcp85") == forcing_of("ssp585")


def test_namesakes_of_two_eras_never_share_their_historical_files(project):
    project.content["ensemble"]["experiments"] = {"historical": "2003/2004"}
    project.content["publish"]["project"] = "OURS"
    run(project, "historical", "2003/2004", np.linspace(99e3, 102e3, 731)[:, None, None])
    project.gcm("A", [("historical", "2003/2004")], member="r1i1p1f1")
    both = "members A_r1i1p1f1 and A_r1i1p1f1_CMIP7 would share"
    with pytest.raises(InputError, match=both):
        plan(project.recipe())
    assert produce(project.recipe(), member="A_r1i1p1f1").ok
    with pytest.raises(InputError, match=both):
        produce(project.recipe(), member="*_CMIP7", overwrite=True)
