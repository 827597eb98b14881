"""What each version of each stored format looked like. Never regenerate these files: add a folder for a new version.

They hold a GLM of the tests' toy climate, one published file of it, and its recipe and records.
"""

import shutil
from pathlib import Path

import pytest
import xarray as xr

from deepesd import Model, Recipe, open_ensemble, predict, verify
from deepesd.publish.records import State, default_version, output_status, records

VERSION_1 = Path(__file__).parent / "formats" / "1"
VERSION_2 = VERSION_1.with_name("2")  # of the model folder, with weather, and of the records


def test_a_model_folder_gives_the_values_that_it_gave():
    predictors = xr.load_dataset(VERSION_1 / "predictors.nc")
    model = Model.load(Recipe.load(VERSION_1 / "recipe.yaml").models["pr"].path)
    stored = open_ensemble(VERSION_1 / "output")["A_r1i1p1/historical/DeepESD-r1"].pr
    assert float(stored.max()) * 86400 > 5
    xr.testing.assert_allclose(model.predict(predictors, sampling="coherent").pr, stored, rtol=1e-3, atol=1e-9)


@pytest.mark.parametrize("folder", [VERSION_1, VERSION_2], ids=lambda folder: folder.name)
def test_an_output_root_is_still_whole_and_done(folder, tmp_path):
    root = shutil.copytree(folder / "output", tmp_path / "output")
    (record,) = records(root)
    assert output_status(root, record).state == State.DONE
    assert default_version(root, keep=False) == record.facets["version"]
    assert verify(root).errors == []


def test_a_model_with_weather_gives_the_values_that_it_gave():
    predictors = xr.load_dataset(VERSION_2 / "predictors.nc")
    stored = open_ensemble(VERSION_2 / "output")["A_r1i1p1/historical/DeepESD-r1"].pr
    assert float(stored.max()) * 86400 > 5
    predicted = Model.load(VERSION_2 / "model").predict(predictors, sampling="weather").pr
    xr.testing.assert_allclose(predicted, stored, rtol=1e-3, atol=1e-9)


def test_a_fully_calibrated_model_repeats_its_method_and_its_values(tmp_path):
    folder = VERSION_1.with_name("3")
    ours = xr.load_dataset(predict(folder / "model", VERSION_2 / "predictors.nc", tmp_path / "a.nc", workers=1)).pr
    stored = xr.load_dataset(folder / "predicted.nc").pr
    assert (ours.deepesd_sampling, ours.sizes["member"]) == ("weather", 2)
    assert float(stored.max()) * 86400 > 5
    xr.testing.assert_allclose(ours, stored, rtol=1e-3, atol=1e-9)
