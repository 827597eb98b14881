"""The application, and the arguments that commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer.core import TyperGroup

from deepesd import __version__

if TYPE_CHECKING:
    from deepesd.recipe import Recipe

_GROUPS = {
    "Get started": ["demo", "init", "fetch", "doctor"],
    "Look at inputs": ["extract", "catalog", "predictors"],
    "Make an ensemble": ["plan", "run", "train", "produce", "derive", "withdraw"],
    "Hand it over": ["verify", "export"],
    "Judge it": ["validate", "perfect-model", "report", "explain", "score", "indices"],
    "Try other methods": ["compare", "import-model", "predict", "cligan"],
}


class _Commands(TyperGroup):
    def list_commands(self, ctx: typer.Context) -> list[str]:  # type: ignore[override]
        return [name for names in _GROUPS.values() for name in names if name in self.commands]

    def format_commands(self, ctx: typer.Context, formatter: Any) -> None:  # type: ignore[override]
        """By task, and with summaries that wrap and are not cut off."""
        width = max(map(len, self.commands))
        for title, names in _GROUPS.items():
            helps = {name: self.commands[name].help or "" for name in names if name in self.commands}
            with formatter.section(title):
                formatter.write_dl([(name.ljust(width), text.partition("\n\n")[0]) for name, text in helps.items()])


app = typer.Typer(
    cls=_Commands,
    help="Downscale climate model archives into a published high-resolution ensemble. New here? Try: deepesd demo",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)

RecipePath = Annotated[Path, typer.Argument(metavar="RECIPE", help="A YAML recipe.", show_default=False)]
Workdir = Annotated[Path | None, typer.Option(metavar="DIR", help="Where to write. Default: the recipe's name.")]
WorkerCount = Annotated[int | None, typer.Option("--workers", metavar="N", min=1, help="Default: one per CPU.")]
Settings = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=YAML", help="Replace a recipe value. Repeatable.")
]
MemberGlob = Annotated[str | None, typer.Option(metavar="GLOB", help="Only these members, as 'MPI-*'.")]
Version = Annotated[
    str | None, typer.Option(metavar="vYYYYMMDD", help="This version of the output. Default: the newest.")
]
Root = Annotated[Path, typer.Argument(metavar="ROOT", help="The output folder.", show_default=False)]
OutputFile = Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="The file to write.")]


def registered_app() -> typer.Typer:
    """The application with all its commands, which register as their modules are imported."""
    from deepesd.cli import evaluation, files, jobs, methods, setup  # noqa: F401

    return app


def load(path: Path, workdir: Path | None, workers: int | None, settings: list[str] | None) -> "Recipe":
    from deepesd.recipe import Recipe

    return Recipe.load(path, overrides=settings or (), workdir=workdir, workers=workers)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"deepesd {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
    debug: Annotated[bool, typer.Option("--debug", help="Show tracebacks and dask's log.")] = False,
) -> None:
    pass
