"""The commands that get a user started."""

import shlex
import sys
from pathlib import Path
from typing import Annotated

import typer

from deepesd.cli import printing
from deepesd.cli.app import RecipePath, Settings, Workdir, WorkerCount, app, load
from deepesd.cli.jobs import run_all


@app.command()
def demo(
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="Where to write.")] = Path("deepesd-demo"),
    workers: WorkerCount = None,
    settings: Settings = None,
) -> None:
    """Write a small synthetic archive and run the whole job on it, offline."""
    from deepesd.demo.project import write_demo

    path = write_demo(folder)
    recipe = load(path, None, workers, settings)
    if not run_all(recipe):
        raise typer.Exit(1)
    quoted = shlex.quote(str(path))
    print(
        f"\nThe demo is done. Its data are synthetic, and say nothing about any real climate.\n"
        "Try next:\n"
        f"  deepesd plan {quoted}\n"
        f"  deepesd perfect-model {quoted} --member SYNTH-A\n"
        "  deepesd init my-project    # a recipe for your own data"
    )


@app.command()
def init(
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="Where to write.")] = Path(),
    reanalysis: Annotated[list[str] | None, typer.Option(metavar="GLOB", help="Its files, in quotes.")] = None,
    observations: Annotated[list[str] | None, typer.Option(metavar="GLOB", help="Their files, in quotes.")] = None,
    catalog: Annotated[str | None, typer.Option(metavar="PATH", help="A folder of GCM runs, or a catalog.")] = None,
) -> None:
    """Write a commented recipe. Given your files, it is drafted from what they hold."""
    from deepesd.workflows.init.draft import write_recipe

    path = write_recipe(folder, reanalysis or (), observations or (), catalog)
    to_do = "Fill in the lines marked YOURS" if reanalysis or observations or catalog else "Put your paths in it"
    print(f"Wrote {path}. {to_do}, and then: deepesd plan {shlex.quote(str(path))}")


@app.command()
def fetch(
    recipe: RecipePath,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only say what is there, and how large.")] = False,
    index: Annotated[
        list[str] | None, typer.Option(metavar="URL", help="Ask this Solr node, and not intake-esgf's own choice.")
    ] = None,
    workdir: Workdir = None,
    settings: Settings = None,
) -> None:
    """Download from ESGF what the recipe's members lack, and write the requests for ERA5."""
    from deepesd.workflows.fetch.command import fetch

    failures = fetch(load(recipe, workdir, None, settings), print, dry_run=dry_run, nodes=index or ())
    for path, reason in failures.items():
        print(f"error: {path.name} was not downloaded: {reason}", file=sys.stderr)
    raise typer.Exit(1 if failures else 0)


@app.command()
def doctor() -> None:
    """Say what is installed, which devices really work, and what to fix."""
    from deepesd.workflows.doctor import examine

    findings = examine()
    printing.table(("", "state", "to fix"), [(item.subject, item.state, item.remedy) for item in findings])
    raise typer.Exit(1 if any(item.is_fatal for item in findings) else 0)
