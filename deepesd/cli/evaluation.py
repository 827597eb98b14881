"""The commands that judge a model or an ensemble."""

import deepesd
from deepesd.cli import printing
from deepesd.cli.app import RecipePath, Settings, Workdir, WorkerCount, app, load


@app.command()
def validate(
    recipe: RecipePath, workdir: Workdir = None, workers: WorkerCount = None, settings: Settings = None
) -> None:
    """Predict the test period from the reanalysis, score it, and write a report."""
    printing.scores(deepesd.validate(load(recipe, workdir, workers, settings)))
