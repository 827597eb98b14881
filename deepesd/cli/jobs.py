"""The commands that work through a recipe."""

import json
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import deepesd
from deepesd.cli import printing
from deepesd.cli.app import MemberGlob, OutputFile, RecipePath, Root, Settings, Workdir, WorkerCount, app, load
from deepesd.compute.processes import start_fork_server
from deepesd.errors import InputError

if TYPE_CHECKING:
    from deepesd.recipe import Recipe

Overwrite = Annotated[bool, typer.Option("--overwrite", help="Write every file again, also where it is published.")]
ModelName = Annotated[str | None, typer.Option(metavar="NAME", help="Only this model of the recipe.")]


@app.command()
def plan(
    recipe: RecipePath,
    member: MemberGlob = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print everything, as JSON.")] = False,
    workdir: Workdir = None,
    workers: WorkerCount = None,
    settings: Settings = None,
) -> None:
    """Show the usable members, the files to write, and what would stop a run."""
    found = deepesd.plan(loaded := load(recipe, workdir, workers, settings), member=member)
    if as_json:
        print(json.dumps(found.as_dict(), indent=2))
    else:
        printing.result(found)
    if loaded.ensemble and not found.members and (found.unusable or not found.files):
        raise InputError("no member is usable")
    if found.problems:
        raise InputError(f"`train` or `run` would stop: {found.problems[0]}")


@app.command()
def train(
    recipe: RecipePath,
    model: ModelName = None,
    workdir: Workdir = None,
    workers: WorkerCount = None,
    settings: Settings = None,
) -> None:
    """Fit the models that are out of date, and export them to ONNX."""
    for name, folder in deepesd.train(load(recipe, workdir, workers, settings), model=model).items():
        print(f"{name}: {folder}")


@app.command()
def produce(
    recipe: RecipePath,
    member: MemberGlob = None,
    shard: Annotated[str | None, typer.Option(metavar="I/N", help="Do part I of N, counted from 1.")] = None,
    overwrite: Overwrite = False,
    workdir: Workdir = None,
    workers: WorkerCount = None,
    settings: Settings = None,
) -> None:
    """Downscale the ensemble and publish it, skipping what is done."""
    start_fork_server()
    part = re.fullmatch(r"(\d+)/(\d+)", shard or "")
    if shard is not None and not part:
        raise InputError(f"--shard {shard}: write I/N, as in --shard 2/8")
    loaded, numbers = load(recipe, workdir, workers, settings), part and (int(part[1]), int(part[2]))
    result = deepesd.produce(loaded, member=member, shard=numbers, overwrite=overwrite)
    printing.result(result)
    raise typer.Exit(0 if result.ok else 1)


@app.command()
def verify(
    root: Root,
    tables: Annotated[Path | None, typer.Option(metavar="DIR", help="Official CMOR tables, to look ids up in.")] = None,
    workers: WorkerCount = None,
) -> None:
    """Check published files: checksums, metadata, time axis and values."""
    result = deepesd.verify(root, tables=tables, workers=workers)
    printing.result(result)
    raise typer.Exit(0 if result.ok else 1)


@app.command()
def run(
    recipe: RecipePath,
    overwrite: Overwrite = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print the result and what needs attention as JSON.")] = False,
    workdir: Workdir = None,
    workers: WorkerCount = None,
    settings: Settings = None,
) -> None:
    """Train, validate, produce, verify and report, skipping what is up to date."""
    raise typer.Exit(0 if run_all(load(recipe, workdir, workers, settings), overwrite, as_json) else 1)


def run_all(recipe: "Recipe", overwrite: bool = False, as_json: bool = False) -> bool:
    start_fork_server("deepesd.workflows.run")
    outcome = deepesd.run(recipe, overwrite=overwrite)
    if as_json:
        print(json.dumps(outcome.as_dict(), indent=2))
        return outcome.ok
    if outcome.scores:
        print()
        printing.scores(outcome.scores, in_full=False)
    print()
    printing.result(outcome)
    return outcome.ok


@app.command()
def predictors(
    recipe: RecipePath,
    member: Annotated[str, typer.Option(metavar="GLOB", help="One member.")],
    experiment: Annotated[str, typer.Option(metavar="NAME", help="One of the recipe's experiments.")],
    output: OutputFile,
    stage: Annotated[str, typer.Option(help="regridded, harmonized or standardized.")] = "harmonized",
    model: Annotated[str | None, typer.Option(metavar="NAME", help="Use this trained model's statistics.")] = None,
    workdir: Workdir = None,
    workers: WorkerCount = None,
    settings: Settings = None,
) -> None:
    """Write what the network is given, one variable per channel."""
    from deepesd.publish.saving import save

    loaded = load(recipe, workdir, workers, settings)
    save(deepesd.open_predictors(loaded, member, experiment, stage=stage, model=model), output)
    print(output)
