"""Choose the published datasets that an export is made of."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from deepesd.catalog.members import Member, dates_in_name
from deepesd.compute.executor import Executor
from deepesd.days import Period
from deepesd.errors import InputError
from deepesd.publish.datasets import Published, Selection, catalog_rows, mixed_datasets, select_version, tree_of
from deepesd.publish.names import DAILY, MONTHLY, frequency_named
from deepesd.read.field import Field
from deepesd.read.store import attributes_of
from deepesd.recipe.sections import Cluster
from deepesd.storage import sweep_folder
from deepesd.workflows.export.places import Wanted

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Choice:
    """What of an output is wanted. Whatever is empty stands for all."""

    variables: Sequence[str] = ()
    members: Sequence[str] = ()  # globs
    experiments: Sequence[str] = ()
    method: str | None = None
    frequency: str | None = None
    period: Period | None = None
    version: str | None = None


def export(root: Path, output: Path, choice: Choice, wanted: Wanted, workers: int | None = None) -> list[str]:
    """Write a table or a Zarr store, by the output's name, and say what was written."""
    if output.suffix not in (".csv", ".zarr"):
        raise InputError(f"{output}: its name must end in .csv for a table of places, or in .zarr for whole maps")
    if output.resolve() == (root / "catalog.csv").resolve() or (output.suffix == ".csv" and output.is_dir()):
        raise InputError(f"{output} is a folder or the output's catalog: choose another name")
    frequency = _frequency(root, choice)
    selection = _selected(root, choice, frequency)
    sweep_folder(output.absolute().parent)
    with Executor(Cluster(workers=workers)) as executor:
        if output.suffix == ".csv":
            from deepesd.workflows.export.table import write_table

            _check_rows_differ(selection)
            return write_table(output, selection.datasets, wanted, choice.period, executor)
        if wanted or frequency != DAILY.name:
            raise InputError("a Zarr store holds whole daily maps: for places, months or indices, write a .csv")
        from deepesd.workflows.export.store import write_store

        return write_store(output, tree_of(selection, lambda dataset: _within(dataset, choice.period)), executor)


def _frequency(root: Path, choice: Choice) -> str:
    """Take the days of a variable, or the only season that an index was derived for."""
    rows = catalog_rows(root)
    if unknown := set(choice.variables) - (variables := {row["variable_id"] for row in rows}):
        raise InputError(f"{root} has no variable {unknown.pop()}; it has {', '.join(sorted(variables))}")
    held = {row["frequency"] for row in rows if row["variable_id"] in (choice.variables or variables)}
    if choice.frequency:
        if (asked := frequency_named(choice.frequency).name) not in held:
            raise InputError(f"{root} has those variables by {' and '.join(sorted(held))}, and not by {asked}")
        return asked
    held = held - {MONTHLY.name} if choice.variables else set()
    if len(held) > 1:
        raise InputError(
            f"{', '.join(choice.variables)} come as {' and '.join(sorted(held))}: choose one with --frequency"
        )
    return held.pop() if held else DAILY.name


def _selected(root: Path, choice: Choice, frequency: str) -> Selection:
    selection = select_version(root, choice.version, frequency)
    datasets = selection.datasets
    for option, asked, fits in (
        ("variable", choice.variables, lambda each, name: each.variable == name),
        ("member", choice.members, lambda each, glob: Member.from_id(each.member).matches(glob)),
        ("experiment", choice.experiments, lambda each, name: each.experiment == name),
        (
            "method_id",
            [choice.method] if choice.method else [],
            lambda each, name: name in (each.method_id, f"{each.method_id}-{each.training_id}"),
        ),
    ):
        if lacking := [name for name in asked if not any(fits(each, name) for each in datasets)]:
            held = ", ".join(dict.fromkeys(getattr(each, option) for each in datasets))
            raise InputError(f"{root} has no {option} {lacking[0]} among its files of {frequency}; it has {held}")
        datasets = [each for each in datasets if not asked or any(fits(each, name) for name in asked)]
    if choice.period:
        datasets = [replace(each, paths=_paths_in(each, choice.period)) for each in datasets]
        if not (datasets := [each for each in datasets if each.paths]):
            raise InputError(f"none of the chosen files has a day of {choice.period}")
    if gone := [path for each in datasets for path in each.paths if not Path(path).is_file()]:
        raise InputError(f"{gone[0]} is missing: copy it, or leave it out with `deepesd catalog refresh`")
    if frequency != DAILY.name:
        _refuse_superseded(root, datasets, choice.version)
    return selection._replace(datasets=datasets)


def _refuse_superseded(root: Path, derived: list[Published], version: str | None) -> None:
    """Refuse monthly means and indices of daily files that a correction has replaced."""
    listed = {Path(row["path"]).parts[-2:] for row in catalog_rows(root) if row["frequency"] == DAILY.name}
    daily = select_version(root, version).datasets if listed else []
    superseded = listed - {Path(path).parts[-2:] for each in daily for path in each.paths}
    for dataset in derived:
        sources = attributes_of(dataset.paths[0]).get("deepesd_daily_files", "").split()
        if any(Path(source).parts[-2:] in superseded for source in sources):
            raise InputError(
                f"{dataset} comes from daily files that a newer version replaces. It needs `deepesd derive` again, "
                f"or give --version {dataset.version} for the older values"
            )


def _paths_in(dataset: Published, period: Period) -> tuple[str, ...]:
    return tuple(path for path in dataset.paths if period.overlaps(dates_in_name(path) or period))


def _within(dataset: Published, period: Period | None) -> Field:
    field = dataset.field()
    if period and not period.contains(field.days).any():
        raise InputError(f"{dataset} has no day of {period}")
    return field.during(field.days[period.contains(field.days)]) if period else field


def _check_rows_differ(selection: Selection) -> None:
    """The table has no column for the method, so it holds one for each variable."""
    if mixed := mixed_datasets(selection.datasets):
        raise InputError("\n  ".join(dict.fromkeys(mixed.values())))
    for line in selection.left_out:
        log.warning("left out: %s", line)
    methods: dict[str, set[str]] = {}
    for each in selection.datasets:
        methods.setdefault(each.variable, set()).add(f"{each.method_id}-{each.training_id}")
    for variable, names in methods.items():
        if len(names) > 1:
            raise InputError(f"{variable} was made by {' and '.join(sorted(names))}: choose one with --method")
