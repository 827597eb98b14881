import numpy as np
import pandas as pd
import pytest

from deepesd import Recipe
from deepesd.days import Period, season_years
from deepesd.errors import InputError, RecipeError
from deepesd.inputs.models import held_out
from deepesd.workflows.compare.candidates import candidates
from deepesd.workflows.compare.command import compare
from deepesd.workflows.compare.trial import ranked
from tests.helpers import write
from tests.project import toy, training_data

pytestmark = pytest.mark.slow


def recipe_with(folder, entry):
    (folder / "recipe.yaml").write_text(f"models: {{pr: {{networks: 2}}}}\ncompare: {{pr: {entry}}}")
    return Recipe.load(folder / "recipe.yaml", workdir=folder)


def test_a_grid_takes_each_architectures_own_defaults(tmp_path):
    recipe = recipe_with(tmp_path, "{grid: {architecture: [glm4, cnn10, unet], training.preset: [fast, paper]}}")
    glm, _, cnn, _, unet = (candidate.network for candidate in candidates(recipe, "pr"))
    assert (glm.networks, cnn.networks, cnn.filters) == (1, 2, (50, 25, 10))
    assert (cnn.training.batch_size, unet.training.batch_size) == (100, 512)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("{grid: {architectur: [cnn1]}}", "did you mean architecture"),
        ("{grid: {architecture: [cnn2]}}", "with architecture=cnn2"),
        ("{grid: {levels: [2, 3]}}", "a use for `levels`"),
        ("{grid: {predictors.regrid: [bilinear]}}", "`predictors.regrid` cannot vary"),
        ("{grid: {predictors: {variables: [[]]}}}", "needs at least one"),
        ("{grid: {predictors.grid: [{lon: [0, 5]}]}}", r"predictors.grid=\{lon:\[0,5\]\}: .*lat"),
        ("{scores: [p02_bias]}", "pr has no score 'p02_bias'"),
        ("{limits: {rmse: [3, 1]}}", "lowest, highest"),
        (f"{{folds: 50, seeds: {list(range(300))}}}", "15,000 runs"),
    ],
)
def test_mistakes_are_refused_before_any_data_are_read(tmp_path, entry, message):
    with pytest.raises(RecipeError, match=message):
        compare(recipe_with(tmp_path, entry))


def test_ranks_are_summed_and_limits_demote():
    table = pd.DataFrame(
        {"pr rocss": [0.9, 0.8, 0.7, np.nan], "pr mean_bias": [-6, 2, -1, np.nan], "pr rmse": [1, 2, 2, np.nan]}
    )
    scores = ["rocss", "mean_bias", "rmse"]
    assert ranked(table, scores, {}).rank_sum.tolist() == [1 + 3 + 1, 2 + 2 + 2.5, 3 + 1 + 2.5, 12]
    limited = ranked(table, scores, {"mean_bias": (-3, None)})
    assert (limited.index.tolist(), limited["rank"].tolist()) == ([1, 2, 0, 3], [1, 1, 3, 4])
    assert limited.outside_limits[0] == "pr mean_bias"


def test_folds_are_consecutive_and_cover_the_period():
    days = Period.parse("2001/2003").days("noleap")[:1000]

    def ends(folds):
        return [(rows[0], rows[-1] + 1, len(rows)) for rows in held_out(days, folds)]

    assert ends(3) == [(0, 333, 333), (333, 667, 334), (667, 1000, 333)]
    assert ends(1) == [(800, 1000, 200)]
    assert ends((Period.parse("2001"), Period.parse("2003"))) == [(0, 365, 365), (730, 1000, 270)]


@pytest.mark.parametrize(
    ("months", "days", "years"),
    [
        (range(1, 13), [19900101, 19901231], [1990, 1990]),
        ((1, 2, 11, 12), [19900228, 19901101, 19910101], [1990, 1991, 1991]),
        ((10, 11, 12), [19901001, 19901231], [1990, 1990]),
    ],
)
def test_a_season_is_named_by_the_year_it_ends_in(months, days, years):
    assert season_years(np.array(days), months).tolist() == years


@pytest.fixture
def training(project):
    project.content |= training_data(project.folder)
    return project


def test_each_set_and_domain_scores_as_if_it_were_the_recipes_own(training):
    training.content["models"] = {"tas": {"architecture": "glm4"}}
    # The last two boxes hold the same cells, and the first as many others.
    boxes = ["{lon: [-4, 0], lat: [38, 46]}", "{lon: [0, 4], lat: [38, 46]}", "{lon: [-0.1, 4], lat: [38, 46]}"]
    grid = f"{{predictors.variables: [[ta850], [psl]], predictors.grid: [{', '.join(boxes)}]}}"
    (ranking,) = compare(training.recipe(f"compare.tas.grid={grid}"))
    rmse = ranking.table.set_index("settings")["tas rmse"]
    assert (len(rmse), rmse.nunique(), ranking.failures) == (6, 4, [])
    assert all("[ta850]" in label for label in rmse.index[:3])

    training.content["workdir"] = "alone"
    alone = "predictors.variables=[psl]", f"predictors.grid={boxes[1]}", "compare.tas.folds=1"
    expected = compare(training.recipe(*alone))[0].table["tas rmse"].item()
    assert rmse["predictors.variables=[psl] predictors.grid={lon:[0,4],lat:[38,46]}"] == expected


def test_predictors_that_cannot_be_compared_are_refused_before_training(training):
    write(toy("psl", "2001-06/2005"), training.folder / "reanalysis/psl.nc")
    for grid, message in (
        ("{predictors.variables: [ta850, psl]}", "would not be comparable"),
        ("{predictors.variables: [ta850, hus850]}", "with predictors.variables=hus850"),
        ("{predictors.grid: {lon: [0, 40], lat: [38, 46], step: 2}}", "does not cover"),
    ):
        with pytest.raises(InputError, match=message):
            compare(training.recipe(f"compare.tas.grid={grid}"))
    assert not (training.folder / "work/cache/compare").exists()


def test_the_kernel_size_and_single_site_networks_are_varied(training):
    pytest.importorskip("torch")
    training.content["target"] = {"lon": [0, 1], "lat": [41, 42]}
    training.content["models"] = {"tas": {"filters": [4, 2], "training": {"max_epochs": 1, "batch_size": 256}}}
    (ranking,) = compare(training.recipe("compare.tas.grid=[{kernel_size: [1, 3]}, {single_site: [true]}]"))
    rmse = ranking.table.set_index("settings")["tas rmse"]
    assert sorted(rmse.index) == ["kernel_size=1", "kernel_size=3", "single_site=true"]
    assert (rmse.nunique(), ranking.failures) == (3, [])
