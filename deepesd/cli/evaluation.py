"""The commands that judge a model or an ensemble."""

from pathlib import Path
from typing import Annotated

import typer

import deepesd
from deepesd.cli import printing
from deepesd.cli.app import MemberGlob, OutputFile, RecipePath, Settings, Version, Workdir, WorkerCount, app, load
from deepesd.cli.files import Files, PeriodText, Stations, Units

Target = Annotated[str, typer.Option(metavar="NAME", help="tas, tasmin, tasmax, pr, hurs, sfcWind or rsds.")]


@app.command()
def validate(
    recipe: RecipePath, workdir: Workdir = None, workers: WorkerCount = None, settings: Settings = None
) -> None:
    """Predict the test period and the folds from the reanalysis, score them, and write a report."""
    from deepesd.compute.executor import Executor
    from deepesd.workflows.validate.command import validate_and_report

    loaded = load(recipe, workdir, workers, settings)
    with Executor(loaded.cluster) as executor:
        scores, written = validate_and_report(loaded, executor)
    printing.scores(scores)
    printing.result(written)


@app.command()
def report(
    recipe: RecipePath,
    region: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=W,E,S,N", help="A box to average over. Repeatable. Default: the PRUDENCE regions."),
    ] = None,
    version: Version = None,
    warming_levels: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A table of each run's years at 1.5, 2, 3 and 4 K of warming.")
    ] = None,
    workdir: Workdir = None,
    workers: WorkerCount = None,
    settings: Settings = None,
) -> None:
    """Write the ensemble report: bias, change, spread and the predictor checks."""
    from deepesd.workflows.report.command import parse_regions

    regions = parse_regions(region or ())
    printing.result(
        deepesd.report(
            load(recipe, workdir, workers, settings), regions=regions, version=version, warming_levels=warming_levels
        )
    )


@app.command("perfect-model")
def perfect_model(
    recipe: RecipePath,
    member: MemberGlob = None,
    workdir: Workdir = None,
    workers: WorkerCount = None,
    settings: Settings = None,
) -> None:
    """Test the change signal: train on each GCM's own past, and predict its known future."""
    printing.result(deepesd.perfect_model(load(recipe, workdir, workers, settings), member=member))


@app.command()
def explain(
    recipe: RecipePath,
    model: Annotated[str, typer.Option(metavar="NAME", help="A trained model of the recipe.")],
    site: Annotated[list[str], typer.Option(metavar="LON,LAT", help="The site nearest to this point. Repeatable.")],
    days: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Days to average over. Default: 2 to 30, by the grid's size.")
    ] = None,
    workdir: Workdir = None,
    workers: WorkerCount = None,
    settings: Settings = None,
) -> None:
    """Map which predictors, and where, a model's prediction at a site rests on."""
    from deepesd.workflows.explain import explain

    printing.result(explain(load(recipe, workdir, workers, settings), model, site, days))


@app.command()
def indices(
    files: Files,
    variable: Target,
    output: OutputFile,
    period: PeriodText = None,
    units: Units = None,
    stations: Stations = None,
) -> None:
    """Write the VALUE indices of any daily series."""
    from deepesd.workflows.score import write_indices

    found = write_indices(files, variable, output, period=period, units=units, stations=stations)
    printing.medians(found, f"{output}: {found.attrs['days']} days of {found.attrs['period']}")


@app.command()
def score(
    observed: Annotated[str, typer.Argument(metavar="OBSERVED", help="A file, a quoted glob or a URL.")],
    predicted: Annotated[str, typer.Argument(metavar="PREDICTED", help="Likewise, on the same sites.")],
    variable: Target,
    output: OutputFile,
    period: PeriodText = None,
    units: Annotated[str | None, typer.Option(help="The true units of the tables, or else of OBSERVED.")] = None,
    stations: Stations = None,
) -> None:
    """Write the VALUE scores of a prediction against observations of the same days."""
    from deepesd.reports.page import with_error_units
    from deepesd.workflows.score import write_scores

    found = write_scores(observed, predicted, variable, output, period=period, units=units, stations=stations)
    heading = f"{output}: {found.attrs['matched_days']} shared days of {found.attrs['period']}"
    printing.medians(with_error_units(found), heading)
