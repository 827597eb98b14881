"""Train every daily architecture with its defaults, and print its skill and cost as a Markdown table.

    python benchmarks/methods.py RECIPE [ARCHITECTURE ...] [--rank R]

The recipe gives the data and the periods, and needs observations of tas and pr. Its models are not used.
"""

import argparse
import json
import tempfile
from pathlib import Path

import xarray as xr

import deepesd
from deepesd.evaluate.scores import scores
from deepesd.inputs.models import load_model
from deepesd.inputs.observations import observed
from deepesd.training.architectures import ARCHITECTURES
from deepesd.workflows.validate.hindcast import Hindcast

SHOWN = {"tas": ["rmse"], "pr": ["rocss", "spearman"]}


def measure(path: Path, workdir: str, keys: dict[str, object], variable: str) -> list[str]:
    models = json.dumps({variable: keys})
    recipe = deepesd.Recipe.load(path, overrides=[f"models={models}"], workdir=workdir)
    deepesd.train(recipe)
    model = load_model(recipe, variable)
    truth = observed(recipe, variable, recipe.periods.test, model.runner.metadata.target).lazy()
    with xr.open_dataset(Hindcast.of_test_period(recipe, model).write(recipe.workdir / "predicted.nc")) as predicted:
        scored = scores(truth, predicted[variable], variable, predicted.get("wet_probability"))
    fit = model.provenance.fit
    medians = [f"{float(scored[name].median()):.3f}" for name in SHOWN[variable]]
    return [*medians, f"{fit['parameters']:,}", f"{fit['cpu_seconds']:.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("recipe", type=Path)
    parser.add_argument("architectures", nargs="*", default=list(ARCHITECTURES))
    parser.add_argument("--rank", type=int, help="of the output layer; name architectures that have a dense one")
    arguments = parser.parse_args()
    print("| Architecture | tas RMSE, °C | Parameters | CPU s | pr ROCSS | pr Spearman | Parameters | CPU s |")
    print("|---" * 8 + "|")
    with tempfile.TemporaryDirectory() as workdir:
        for architecture in arguments.architectures:
            keys = {"architecture": architecture, "rank": arguments.rank}
            cells = [cell for variable in SHOWN for cell in measure(arguments.recipe, workdir, keys, variable)]
            print(f"| `{architecture}` | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
