"""Time `deepesd validate` at DeepESD's size beside the last release: `validation.py FOLDER`.

FOLDER gets a synthetic reanalysis and observations of 27 training and 3 test years, and two networks trained for one
epoch, unless it has a `recipe.yaml` with such data. They are kept for the next run. Run it in a git checkout.
"""

import sys
from pathlib import Path

import numpy as np
import xarray as xr
from archive import PREDICTOR_LAT, PREDICTOR_LON, USED_LEVELS, VARIABLES, _observations, _upper_air
from timing import Timing, Version, measure, show, versions

from deepesd.days import Period

# What `validate` leaves behind. The predictors stay in the cache, as those of the training years do after `train`.
MADE = ("validation", "reports", "cache/benchmarks", "cache/reports", "cache/sampled", "cache/scores")


def build(folder: Path) -> Path:
    recipe, period, rng = folder / "recipe.yaml", Period.parse("1979/2008"), np.random.default_rng(7)
    if recipe.exists():
        return recipe
    for name in VARIABLES:
        path = folder / "reanalysis" / f"{name}.nc"
        _upper_air(path, name, period, USED_LEVELS, PREDICTOR_LAT, PREDICTOR_LON, "day", rng)
    _observations(folder / "observations", period, 3258, rng)
    channels = ", ".join(f"{name}{level}" for name in VARIABLES for level in USED_LEVELS)
    recipe.write_text(
        f"predictors: {{variables: [{channels}], reanalysis: reanalysis/*.nc}}\n"
        "observations: observations/*.nc\n"
        "periods: {train: 1979/2005, test: 2006/2008}\n"
        "models: {tas: {training: {max_epochs: 1}}, pr: {training: {max_epochs: 1}}}\n"
    )
    return recipe


def validated(version: Version, recipe: Path) -> Timing:
    version.train(recipe)
    return measure(version.command("validate", recipe), fresh=[version.workdir(recipe) / name for name in MADE])


def compare_scores(first: Path, second: Path, variable: str) -> None:
    """A row for each model. Rounding can tip a day of a deterministic GLM from dry to wet, so cells are counted too."""
    old, new = (xr.load_dataset(each / "reports" / "validation.nc", group=variable) for each in (first, second))
    differences = abs(old - new).fillna(0).where(old.isnull() == new.isnull(), np.inf)
    for model in old.model.values:
        scores = differences.sel(model=model).max("mode")
        largest = max(float(score.max()) for score in scores.values())
        cells = int((scores.drop_dims("distance").to_dataarray() > 0.01).any("variable").sum())
        print(f"{variable}, {model}: the scores differ by at most {largest:.2g}, and by over 0.01 in {cells} cells")


def main(folder: Path) -> None:
    recipe, (baseline, ours) = build(folder), versions(folder)
    before = show(f"validate, {baseline.name}", validated(baseline, recipe))
    show(f"validate, {ours.name}", validated(ours, recipe), beside=before)
    for variable in ("tas", "pr"):
        compare_scores(baseline.workdir(recipe), ours.workdir(recipe), variable)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit("usage: validation.py FOLDER")
    main(Path(sys.argv[1]).absolute())
