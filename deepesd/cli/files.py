"""The commands that make files from other files."""

from pathlib import Path
from typing import Annotated, Any

import typer

import deepesd
from deepesd.cli import printing
from deepesd.cli.app import MemberGlob, OutputFile, RecipePath, Root, Settings, Version, Workdir, WorkerCount, app, load

catalog = typer.Typer(help="Make or renew intake-esm catalogs.", no_args_is_help=True, rich_markup_mode=None)
app.add_typer(catalog, name="catalog")

Files = Annotated[list[str], typer.Argument(metavar="FILE...", help="Files, globs or URLs.", show_default=False)]
VariableName = Annotated[str, typer.Option(metavar="NAME", help="A canonical name, such as tas, pr or ta850.")]
PeriodText = Annotated[str | None, typer.Option(metavar="START/END", help="Only these days.")]
Stations = Annotated[Path | None, typer.Option(metavar="FILE", help="The positions of a table's stations.")]
Units = Annotated[str | None, typer.Option(help="The true units, where the files lack them or are wrong.")]


@catalog.command()
def build(
    roots: Annotated[list[Path], typer.Argument(metavar="ROOT...", help="DRS trees or flat folders.")],
    output: OutputFile,
) -> None:
    """Scan folders of CMIP5, CMIP6 or CORDEX files into an intake-esm catalog."""
    from deepesd.catalog import scan

    print(f"{output}: {scan.build(roots, output)} files")


@catalog.command()
def refresh(root: Root) -> None:
    """Renew the catalog, mapfiles and README of an output that was moved or copied."""
    from deepesd.workflows.refresh import refresh

    print(f"{root / 'catalog.json'}: {refresh(root)} files")


def _repeatable(metavar: str, description: str) -> Any:
    return typer.Option(metavar=metavar, help=f"{description} Repeatable.")


@app.command()
def export(
    root: Root,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="A .csv table, or a .zarr store.")],
    at: Annotated[list[str] | None, _repeatable("LON,LAT", "The cell or station at this point.")] = None,
    places: Annotated[Path | None, typer.Option(metavar="FILE", help="A table with name, lon and lat.")] = None,
    station: Annotated[list[str] | None, _repeatable("ID", "This station, by its id or name. Default: all.")] = None,
    regions: Annotated[
        Path | None, typer.Option(metavar="FILE", help="GeoJSON or a shapefile, for area means.")
    ] = None,
    variable: Annotated[list[str] | None, _repeatable("NAME", "A variable, or a derived index such as fd.")] = None,
    member: Annotated[list[str] | None, _repeatable("GLOB", "Only these GCMs or members, as 'MPI-*'.")] = None,
    experiment: Annotated[list[str] | None, _repeatable("NAME", "Only this experiment.")] = None,
    period: PeriodText = None,
    frequency: Annotated[
        str | None, typer.Option(metavar="NAME", help="day, mon, yr, or a season such as DJF.")
    ] = None,
    method: Annotated[str | None, typer.Option(metavar="ID", help="One method_id, if there are several.")] = None,
    version: Version = None,
    workers: WorkerCount = None,
) -> None:
    """Write the series of places or regions as a table, or the whole ensemble as Zarr."""
    from deepesd.days import Period
    from deepesd.workflows.export.command import Choice, export
    from deepesd.workflows.export.places import Wanted

    choice = Choice(
        variables=variable or (),
        members=member or (),
        experiments=experiment or (),
        method=method,
        frequency=frequency,
        period=Period.parse(period) if period else None,
        version=version,
    )
    print("\n".join(export(root, output, choice, Wanted.of(at or (), places, station or (), regions), workers)))


@app.command()
def extract(
    files: Files,
    variable: VariableName,
    output: OutputFile,
    period: PeriodText = None,
    units: Units = None,
    like: Annotated[Path | None, typer.Option(metavar="GRID.nc", help="Regrid to this file's grid.")] = None,
    method: Annotated[
        str | None, typer.Option(help="nearest (the default), bilinear, conservative, xesmf-METHOD, or a weight file.")
    ] = None,
    name: Annotated[str | None, typer.Option(help="The variable's name in the files, if it is not found.")] = None,
    stations: Stations = None,
    shift: Annotated[int, typer.Option(metavar="DAYS", help="Add this many days to every date.")] = 0,
    accumulation: Annotated[
        str | None,
        typer.Option(metavar="WINDOW", help="What totals cover: step, forward, running, or hours such as 6h."),
    ] = None,
) -> None:
    """Write one canonical daily field from any supported input."""
    from deepesd.publish.saving import save

    field = deepesd.open_field(
        files,
        variable,
        period=period,
        units=units,
        like=like,
        method=method,
        name=name,
        stations=stations,
        shift=shift,
        accumulation=accumulation,
    )
    save(field.to_dataset(), output, [*files, str(like)])
    print(f"{output}: {variable} in {field.units}, " + ", ".join(f"{dim} {size}" for dim, size in field.sizes.items()))


@app.command()
def derive(
    recipe: RecipePath,
    member: MemberGlob = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Write every file again, also if up to date.")] = False,
    version: Version = None,
    season: Annotated[
        list[str] | None,
        typer.Option(metavar="MONTHS", help="Take the indices over a season, such as DJF or Jul. Repeatable."),
    ] = None,
    threshold: Annotated[
        list[str] | None,
        typer.Option(metavar="CONDITION", help="Also count days such as 'tasmin<-2', in °C or mm/day. Repeatable."),
    ] = None,
    workdir: Workdir = None,
    workers: WorkerCount = None,
    settings: Settings = None,
) -> None:
    """Publish monthly means, and ETCCDI indices by year or season, skipping what is done."""
    result = deepesd.derive(
        load(recipe, workdir, workers, settings),
        member=member,
        overwrite=overwrite,
        version=version,
        seasons=season or (),
        thresholds=threshold or (),
    )
    printing.result(result)
    raise typer.Exit(0 if result.ok else 1)


@app.command()
def withdraw(
    root: Root,
    version: Annotated[str, typer.Argument(metavar="VERSION", help="Such as v20260131.", show_default=False)],
    reason: Annotated[str, typer.Option(metavar="TEXT", help="Why. It is kept in the root, for its users.")] = "",
    undo: Annotated[bool, typer.Option("--undo", help="Bring a withdrawn version back.")] = False,
    force: Annotated[bool, typer.Option("--force", help="Also if some datasets have no other version.")] = False,
) -> None:
    """Take a version out of the catalog, checksums and mapfiles. No data are deleted."""
    from deepesd.workflows.withdraw import restore, withdraw

    print(*(restore(root, version) if undo else withdraw(root, version, reason, force=force)), sep="\n")
