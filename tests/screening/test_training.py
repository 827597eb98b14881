"""Findings in the reanalysis and the observations."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from deepesd import Recipe, train, validate
from deepesd.days import Period
from deepesd.errors import InputError
from deepesd.regrid.grid import Grid
from deepesd.screening.observations import screen_observations
from deepesd.targets import target_variable
from tests.helpers import deepesd, write
from tests.project import Project, toy, training_data

pytestmark = pytest.mark.slow


@pytest.fixture
def job(tmp_path):
    project = Project(tmp_path, tmp_path)
    project.content |= training_data(tmp_path) | {"models": {"tas": {"architecture": "glm1"}}}
    return project


def test_a_fault_in_the_reanalysis_stops_training(job):
    dataset = toy("psl", "2001/2005")
    dataset["psl"][400:403] = 101325
    write(dataset, job.folder / "reanalysis/psl.nc")
    with pytest.raises(
        InputError, match=r"the reanalysis: psl in psl\.nc, from 2002-02-05 to 2002-02-07, is 101325 Pa"
    ):
        train(job.recipe())
    assert not (job.folder / "work/models/tas").exists()


def test_a_reanalysis_without_leap_days_is_trained_on(job):
    dataset = toy("psl", "2001/2005").isel(time=Period.parse("2001/2005").days("standard") != 20040229)
    write(dataset, job.folder / "reanalysis/psl.nc")
    assert "lacks 2004-02-29" in deepesd("train", job.path).stderr


@pytest.fixture(scope="module")
def aemet(data):
    """A function that screens a variable at the real stations, after `bend` has changed its table."""
    places = pd.read_csv(data / "spain/aemet/stations.csv", dtype={"station_id": str}, index_col=0)

    def findings(variable, bend=None):
        table = pd.read_csv(data / f"spain/aemet/{variable}.csv", index_col=0, parse_dates=True).astype(float)
        if bend:
            bend(table)
        lat, lon = (places.loc[table.columns, name].to_numpy() for name in ("latitude", "longitude"))
        grid = replace(Grid.of_points(lat, lon), station_ids=tuple(table.columns))
        days, values = table.index.strftime("%Y%m%d").astype(int).to_numpy(), table.to_numpy("f4")
        sites = np.arange(len(lat))
        cases = screen_observations(target_variable(variable), days, lambda some: values[:, some], grid, sites, str)
        return {(case.subject.removeprefix("station "), case.kind): case for case in cases if case.score >= 1}

    return findings


def test_few_real_stations_are_named(aemet):
    named = {station for variable in ("tasmin", "tas", "tasmax", "pr", "sfcWind") for station, _ in aemet(variable)}
    assert len(named) <= 4


def changed(dates, change):
    def bend(table):
        table.loc[dates, "3195"] = change(table.loc[dates, "3195"], table["3195"])

    return bend


@pytest.mark.parametrize(
    ("variable", "bend", "kind", "first"),
    [
        ("pr", changed(slice("1995", None), lambda own, _: own * 10), "break", 19950101),
        ("tasmax", changed(slice("2001", None), lambda own, _: own + 3), "break", 20010101),
        ("tas", changed(slice("1990-03-01", "1990-03-25"), lambda *_: 11.1), "stuck", 19900301),
        ("tas", changed("1990-05", lambda _, every: every["1989-05"].to_numpy()), "copied", 19890501),
        ("tasmax", changed("1993-07-20", lambda own, _: -own), "outlier", 19930720),
        ("pr", changed(slice("1996-10", "1997-09"), lambda *_: 0), "dry", 19960922),
    ],
)
def test_a_faulty_station_is_named(aemet, variable, bend, kind, first):
    found = aemet(variable, bend)
    assert {station for station, _ in found} == {"3195"}
    assert abs(pd.Timestamp(str(found["3195", kind].first)) - pd.Timestamp(str(first))).days <= 366 * (
        kind in ("copied", "dry")
    )


def test_stations_are_named_when_dropped_or_worst_and_can_be_excluded(data, tmp_path):
    table = pd.read_csv(data / "spain/aemet/pr.csv", index_col=0).iloc[:, :12]
    gappy, faulty = table.columns[[2, 5]]
    table.loc[:"1995", gappy] = np.nan
    table.loc["1991":, faulty] *= 10
    table.clip(upper=900).to_csv(tmp_path / "pr.csv")
    source = f"{{files: {tmp_path}/pr.csv, units: mm, stations: {data}/spain/aemet/stations.csv}}"
    settings = [f"observations={{pr: {source}}}", "models={pr: {architecture: glm1}}", f"workdir={tmp_path}/work"]
    path = data.parent / "recipes/aemet-winters.yaml"
    settings += ["periods.folds=null"]
    said = deepesd("train", path, *(f"--set={each}" for each in settings)).stderr
    assert f"({gappy}) (" in said
    assert f"({faulty}): pr in pr.csv" in said
    validate(Recipe.load(path, overrides=settings))
    page = (tmp_path / "work/reports/validation.html").read_text()
    assert "Findings in the inputs" in page
    assert faulty in page.partition("Site</th>")[2].split("</tr>")[1]

    said = deepesd("train", path, *(f"--set={each}" for each in settings), f"--set=target.exclude=['{faulty}']").stderr
    assert faulty not in said
    assert "at 10 sites" in said
