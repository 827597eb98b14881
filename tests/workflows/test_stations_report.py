"""The AEMET winters, as a climate service would use them: the list of `run`, each station's frost days, and levels."""

import json

import numpy as np
import pandas as pd
import pytest

from deepesd import open_ensemble
from tests.helpers import deepesd

pytestmark = pytest.mark.slow


def frost_days(run):
    """The mean over the whole winters."""
    time = run.tasmin.time.dt
    return (run.tasmin < 273.15).groupby((time.year + (time.month == 12)).rename("winter")).sum().mean("winter")


def test_each_named_station_has_its_change_in_frost_days(data, tmp_path):
    recipe = data.parent / "recipes" / "aemet-winters.yaml"
    models = "models={tasmin: {architecture: glm4, sampling: stochastic}}"
    options = [recipe, "--workdir", tmp_path, "--set", models, "--set", "periods.folds=null"]
    printed = json.loads(deepesd("run", *options, "--json").stdout)
    kinds = [(item["severity"], item["kind"]) for item in printed["attention"]]
    assert kinds[-1][0] == "note"
    assert ("warning", "input") in kinds  # a month of one station repeats another
    for item in printed["attention"]:
        assert list(item) == ["kind", "severity", "variable", "member", "message", "next_step"]
        assert item["next_step"]

    tree = open_ensemble(tmp_path / "output")["CNRM-CM5_r1i1p1"]
    past, future = (tree[f"{name}/DeepESD-r1"].to_dataset() for name in ("historical", "rcp85"))
    table = pd.read_csv(tmp_path / "reports" / "ensemble-stations.csv", dtype={"station_id": str})
    frost = table[table["index"] == "fd"].set_index("station_id")
    assert len(frost) > 50
    expected = (frost_days(future) - frost_days(past)).sel(station=frost.index.to_list())
    np.testing.assert_allclose(frost["change"], expected, atol=1e-2)
    name = past.station_name.sel(station=frost.index[0]).item()
    assert name.isupper()
    assert name in frost["station"].iloc[0]
    assert name in (tmp_path / "reports" / "ensemble.html").read_text()

    rows = ["model,ensemble,exp,warming_level,start_year,end_year"]
    rows += [f"CNRM-CM5,r1i1p1,rcp85,{level}" for level in ("2.0,2035,2054", "4.0,2082,2099")]
    (tmp_path / "levels.csv").write_text("\n".join(rows))
    deepesd("report", *options, "--warming-levels", tmp_path / "levels.csv")
    assert "reaches 2 K in 2035/2054, and those years" in (tmp_path / "reports" / "ensemble.html").read_text()
    levels = pd.read_csv(tmp_path / "reports" / "ensemble-warming-levels.csv")
    at_4_k = levels.query("index == 'mean' and region == region.iloc[0]")
    expected = future.tasmin.sel(time=slice("2082", "2099")).mean() - past.tasmin.mean()
    assert (at_4_k["level"].item(), at_4_k["area_change"].item()) == ("4 K", pytest.approx(float(expected), abs=1e-2))
