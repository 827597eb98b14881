"""Small jobs that reach every sampling, signal, harmonization and kind of run: `small_jobs.py INPUTS WORK`.

They use the public interface alone, so that any release can run them.
"""

import sys
from pathlib import Path

import deepesd
from deepesd.cli import main

SAMPLINGS = """models={
    tas: {architecture: glm4, sampling: weather, signal: anchored},
    pr: {architecture: glm1, sampling: weather, signal: driver, realizations: 2},
    mean: {variables: [tas], architecture: glm1, signal: driver, method_id: MEAN},
    amounts: {variables: [pr], architecture: glm1, signal: anchored, method_id: AMOUNTS},
    chance: {variables: [pr], architecture: glm1, sampling: stochastic, method_id: CHANCE},
    fields: {variables: [tas], architecture: glm1, sampling: coherent, method_id: FIELDS}}"""
JOBS = {
    "folds": [
        SAMPLINGS,
        "periods.folds=2",
        "predictors.context_days=[-1, 0, 1]",
        "harmonization.window=5",
        "publish.evaluation={source_id: ERA5, institution_id: ECMWF}",
    ],
    "blocks": ["models.tas={rank: 4, training: {max_epochs: 1}}", "harmonization.breaks=[2007]"],
    "mean": ["harmonization.method=mean", "months=[12, 1, 2]", "predictors.regrid=bilinear"],
    "own": ["harmonization.method=own-statistics", "publish.project=OWN"],
    "none": ["harmonization.method=none", "compare.pr={folds: 2, grid: {architecture: [glm1, glm4]}}"],
}


def recipe_of(inputs, work, name):
    return deepesd.Recipe.load(inputs / "recipe.yaml", overrides=JOBS[name], workdir=work / name)


def publish_all(inputs, work):
    """Train and produce every job. Returns the files that were written."""
    written = []
    for name in JOBS:
        deepesd.train(recipe_of(inputs, work, name))
        result = deepesd.produce(recipe_of(inputs, work, name))
        assert result.ok, result
        written += result.written
    return written


def judge_all(inputs, work):
    """Run the other commands that predict, and keep their numbers under `work`."""
    recipe = recipe_of(inputs, work, "folds")
    for model, variables in deepesd.validate(recipe).items():
        for variable, scores in variables.items():
            scores.to_netcdf(work / f"scores-{model}-{variable}.nc")
    predictors = deepesd.open_predictors(recipe, "A", "rcp85")
    for model, signal in (("tas", "anchored"), ("pr", "driver")):
        loaded = deepesd.Model.load(work / "folds" / "models" / model)
        loaded.predict(predictors, sampling="weather", signal=signal).to_netcdf(work / f"predicted-{model}.nc")
    deepesd.perfect_model(recipe_of(inputs, work, "own"), member="A")
    deepesd.report(recipe_of(inputs, work, "own"))
    deepesd.derive(recipe_of(inputs, work, "mean"))
    settings = [word for setting in JOBS["none"] for word in ("--set", setting)]
    sys.argv[1:] = ["compare", str(inputs / "recipe.yaml"), "--workdir", str(work / "none"), *settings]
    main()


if __name__ == "__main__":
    folders = [Path(argument) for argument in sys.argv[1:]]
    publish_all(*folders)
    judge_all(*folders)
