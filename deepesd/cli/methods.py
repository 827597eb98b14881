"""The commands that compare, import and run other methods."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from deepesd.cli import printing
from deepesd.cli.app import OutputFile, RecipePath, Settings, Workdir, WorkerCount, app, load

if TYPE_CHECKING:
    import pandas as pd


def _flag(name: str, description: str) -> Any:
    return typer.Option(name, help=description)


def _print(frame: "pd.DataFrame") -> None:
    rows = [[f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in row] for row in frame.values]
    printing.table(list(frame.columns), rows)


@app.command()
def compare(
    recipe: RecipePath,
    model: Annotated[str | None, typer.Option(metavar="NAME", help="Only this entry of `compare`.")] = None,
    workdir: Workdir = None,
    workers: WorkerCount = None,
    settings: Settings = None,
) -> None:
    """Train a grid of settings and seeds inside the training period, and rank them."""
    from deepesd.workflows.compare.command import compare

    rankings = compare(load(recipe, workdir, workers, settings), model)
    for ranking in rankings:
        print(f"{ranking.model}, on held-out days: median over the sites, mean over folds and seeds")
        _print(ranking.table)
        print(f"Every score is in {ranking.path}")
        for failure in ranking.failures:
            print(f"error: {failure}", file=sys.stderr)
    raise typer.Exit(int(any(ranking.failures for ranking in rankings)))


@app.command("import-model")
def import_model(
    recipe: RecipePath,
    network: Annotated[Path, typer.Argument(metavar="FILE", help="The network, in ONNX.", show_default=False)],
    model: Annotated[str, typer.Option(metavar="NAME", help="The recipe's model that it becomes.")],
    head: Annotated[
        str,
        typer.Option(
            metavar="OUTPUTS", help="Its outputs in order: value; mean,log-variance; probability,log-shape,log-scale."
        ),
    ],
    units: Annotated[str | None, typer.Option(help="K, 'kg m-2 s-1' or 1, if not degC, mm/day or %.")] = None,
    channels_last: Annotated[bool, _flag("--channels-last", "Its input is (batch, lat, lon, channel).")] = False,
    north_first: Annotated[bool, _flag("--north-first", "Its rows run from north to south, in and out.")] = False,
    input_north_first: Annotated[bool, _flag("--input-north-first", "Only the input's rows do.")] = False,
    output_north_first: Annotated[bool, _flag("--output-north-first", "Only the output's rows do.")] = False,
    by_column: Annotated[bool, _flag("--by-column", "Its sites run column by column, as in R.")] = False,
    interleaved: Annotated[bool, _flag("--interleaved", "Its output is (batch, site, parameter).")] = False,
    wet_threshold: Annotated[float, typer.Option(metavar="MM", help="What its training took off a wet day.")] = 0.99,
    check: Annotated[
        str | None, typer.Option(metavar="FILE", help="Its own predictions from the reanalysis, to compare with.")
    ] = None,
    overwrite: Annotated[bool, _flag("--overwrite", "Replace the model that is there.")] = False,
    workdir: Workdir = None,
    workers: WorkerCount = None,
    settings: Settings = None,
) -> None:
    """Wrap a network trained elsewhere in a model folder.

    Its channels are the recipe's predictors.variables, in that order and standardized.
    """
    from deepesd.training.export.imported import NetworkLayout
    from deepesd.workflows.import_model import import_model

    outputs = tuple(head.lower().replace("_", "-").replace(",", " ").split())
    layout = NetworkLayout(
        channels_last=channels_last,
        input_north_first=north_first or input_north_first,
        output_north_first=north_first or output_north_first,
        by_column=by_column,
        interleaved=interleaved,
    )
    loaded = load(recipe, workdir, workers, settings)
    folder = import_model(
        loaded,
        model,
        network,
        outputs=outputs,
        units=units,
        layout=layout,
        wet_threshold=wet_threshold,
        check=check,
        overwrite=overwrite,
    )
    print(f"{model}: {folder}")


@app.command()
def predict(
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="A model folder, or a folder of them.")],
    files: Annotated[list[str], typer.Argument(metavar="FILE...", help="One run's predictors: files, globs or URLs.")],
    output: OutputFile,
    reference: Annotated[
        list[str] | None,
        typer.Option(metavar="FILE", help="The run's past, to harmonize it and apply the signal. Repeatable."),
    ] = None,
    more_models: Annotated[
        list[Path] | None, typer.Option("--model", metavar="DIR", help="One more model folder. Repeatable.")
    ] = None,
    period: Annotated[str | None, typer.Option(metavar="START/END", help="Only these days.")] = None,
    member: Annotated[str | None, typer.Option(metavar="NAME", help="The member that keys the draws.")] = None,
    experiment: Annotated[str | None, typer.Option(metavar="NAME", help="The files' experiment, as ssp585.")] = None,
    units: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=UNITS", help="Of a predictor or of an output, as pr=mm/day. Repeatable."),
    ] = None,
    workdir: Annotated[Path | None, typer.Option(metavar="DIR", help="Keep the cache of predictors here.")] = None,
    workers: WorkerCount = None,
    settings: Settings = None,
) -> None:
    """Downscale plain predictor files into one NetCDF file, with no recipe or catalog."""
    from deepesd.workflows.predict.command import predict

    written = predict(
        [model, *(more_models or ())],
        files,
        output,
        reference=reference or (),
        period=period,
        member=member,
        experiment=experiment,
        units={name: given for name, _, given in (each.partition("=") for each in units or ())},
        overrides=settings or (),
        workdir=workdir,
        workers=workers,
    )
    print(f"Wrote {written}")


@app.command()
def cligan(recipe: RecipePath, workdir: Workdir = None, workers: WorkerCount = None, settings: Settings = None) -> None:
    """Downscale annual maximum precipitation from a stack of models, beside baselines."""
    from deepesd.workflows.cligan import run_cligan

    table = run_cligan(loaded := load(recipe, workdir, workers, settings))
    print("Test years, median over the sites (mae in mm/day):")
    _print(table)
    print(f"Maxima, models and maps of the scores are under {loaded.workdir / 'cligan'}")
