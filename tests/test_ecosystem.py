"""What we return works with cf-xarray, xclim and intake-esm."""

import cf_xarray  # noqa: F401  (it adds the accessor)
import intake
import numpy as np
import pytest
import xarray as xr
import xclim
from xclim import ensembles

from deepesd import Model, Recipe, open_ensemble, open_field, open_predictors, plan, report, run
from tests.helpers import field, projected

pytestmark = pytest.mark.slow

RUN = "SYNTH-B_r1i1p1f1/ssp585/DeepESD-r1"


@pytest.fixture(scope="module")
def tree(demo):
    return open_ensemble(demo / "results" / "output")


def test_cf_xarray_finds_the_axes_and_variables_of_all_that_we_return(demo, tree):
    predictors = open_predictors(Recipe.load(demo / "recipe.yaml"), "SYNTH-B", "ssp585", model="tas")
    predicted = Model.load(demo / "results" / "models" / "tas").predict(predictors)
    observed = open_field(demo / "synthetic" / "observations", "tas").to_dataset()
    for dataset in (predictors, predicted, observed, tree[RUN].to_dataset()):
        assert dataset.cf.axes == {"X": ["lon"], "Y": ["lat"], "T": ["time"]}
        assert dataset.cf["air_temperature"].cf.mean(["latitude", "longitude"]).dims == ("time",)
    rotated = open_field(projected(field(), "rotated"), "tas")
    assert rotated.cf.axes == {"X": ["x"], "Y": ["y"], "T": ["time"]}
    assert rotated.cf.grid_mapping_name == "rotated_latitude_longitude"


def test_xclim_takes_the_fields_under_its_strictest_checks(tree):
    year = tree[RUN].to_dataset().sel(time="2090").load()
    with xclim.set_options(cf_compliance="raise", data_validation="raise"):
        wettest = xclim.atmos.max_1day_precipitation_amount(year.pr, freq="YS")
        mean = xclim.atmos.tg_mean(year.tas, freq="YS")
    np.testing.assert_allclose(wettest[0], year.pr.max("time") * 86400, rtol=1e-5)
    np.testing.assert_allclose(mean[0], year.tas.mean("time"), rtol=1e-5)


def test_xclim_makes_one_ensemble_of_three_calendars(tree):
    yearly = {
        member: xclim.atmos.tg_mean(tree[member]["historical/DeepESD-r1"].tas, freq="YS").to_dataset().load()
        for member in tree.children
    }
    statistics = ensembles.ensemble_mean_std_max_min(ensembles.create_ensemble(yearly, calendar="standard"))
    expected = np.mean([each.tg_mean.values for each in yearly.values()], axis=0)
    np.testing.assert_allclose(statistics.tg_mean_mean, expected, rtol=1e-5)


def test_intake_esm_opens_the_outputs_catalog(demo, tree):
    catalog = intake.open_esm_datastore(str(demo / "results" / "output" / "catalog.json"))
    found = catalog.search(driving_source_id="SYNTH-B", driving_experiment_id="ssp585", frequency="day")
    (dataset,) = found.to_dataset_dict(progressbar=False, threaded=False).values()
    for name in ("tas", "pr"):
        np.testing.assert_array_equal(dataset[name], tree[RUN][name])
    xr.testing.assert_allclose(open_field(dataset, "tas").load(), tree[RUN].tas.load())


def test_results_read_as_text_in_a_terminal_and_in_a_notebook(project):
    project.gcm()
    project.content["workdir"] = "<b>work"
    recipe = project.recipe()
    assert "Usable members: 1" in repr(plan(recipe))
    result = run(recipe)
    assert result.ok and "4 files written" in str(result) and "4 files checked, 0 errors" in repr(result.verification)
    assert "&lt;b&gt;work" in result._repr_html_() and "<b>" not in result._repr_html_()
    assert repr(report(recipe)).startswith(f"Report: {result.reports[0].path}")
    assert "Read them with `deepesd verify`" in str(result) and "`deepesd verify`" not in str(run(recipe))
