"""Make the prediction files of CORDEX-ML-Bench: `python ml-bench.py DATA OUT [KEY=YAML]...`.

DATA holds the benchmark's folders, such as ALPS_domain. A second run keeps the models and files that are done.
"""

import json
import logging
import sys
from pathlib import Path

import deepesd

RECIPE = Path(__file__).with_suffix(".yaml")


def trained(experiment: Path, workdir: Path, settings: list[str]) -> Path:
    """Train on one experiment of one domain, and return the folder of its models."""
    [predictors] = (file for file in experiment.glob("predictors/*.nc") if file.name != "Static_fields.nc")
    [target] = experiment.glob("target/*.nc")
    keys = {
        "predictors.reanalysis": str(predictors),
        "observations": {"pr": {"files": str(target), "units": "mm/day"}, "tasmax": str(target)},
        "periods.train": [years.replace("-", "/") for years in predictors.stem.split("_")[1:]],
    }
    overrides = [f"{key}={json.dumps(value, ensure_ascii=False)}" for key, value in keys.items()]
    deepesd.train(deepesd.Recipe.load(RECIPE, overrides=[*overrides, *settings], workdir=workdir))
    return workdir / "models"


def main(data: Path, out: Path, settings: list[str]) -> None:
    experiments = sorted(data.glob("*_domain/train/*/"))
    if not experiments:
        sys.exit(f"{data} holds no folder such as ALPS_domain/train")
    for experiment in experiments:
        domain = experiment.parents[1]
        models = trained(experiment, out / "work" / domain.name / experiment.name, settings)
        folder = out / "predictions" / domain.name.replace("_domain", "_Domain") / experiment.name
        for file in sorted(domain.glob("test/*/predictors/*/*.nc")):
            horizon, case = file.parents[2].name, file.parent.name
            output = folder / horizon / case / f"Predictions_pr_tasmax_{file.name}"
            newest_model = max(each.stat().st_mtime for each in models.glob("*/*.json"))
            if not output.exists() or output.stat().st_mtime < newest_model:
                print(deepesd.predict(models, file, output, units={"pr": "mm/day"}, overrides=settings), flush=True)


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    logging.basicConfig(format="%(message)s")
    main(Path(sys.argv[1]).absolute(), Path(sys.argv[2]).absolute(), sys.argv[3:])
