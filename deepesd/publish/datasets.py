"""The published files of an output root, grouped into datasets."""

import csv
import logging
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from deepesd.errors import InputError
from deepesd.experiments import is_past, is_scenario
from deepesd.publish.methods import WAY_OUT, Method, differences, method_in, mixture
from deepesd.publish.names import DAILY, version_named, version_number
from deepesd.publish.records import withdrawn_versions
from deepesd.publish.warming import NotReachedError, WarmingLevels
from deepesd.read.field import Field
from deepesd.read.series import find_headers
from deepesd.read.store import Asset, attributes_of
from deepesd.regrid.grid import Grid, wrap

log = logging.getLogger(__name__)
_SAME_STATION = 0.02  # degrees; two lists may round a position differently


@dataclass(frozen=True, order=True, kw_only=True)
class Published:
    """One variable of one run, in one version."""

    member: str
    experiment: str
    method_id: str
    training_id: str
    realization: int
    variable: str
    version: str = field(default="", compare=False)
    domain_id: str = field(default="", compare=False)
    paths: tuple[str, ...] = ()

    def __str__(self) -> str:
        return (
            f"{self.variable} of {self.member}, {self.experiment}, {self.method_id}-r{self.realization}, {self.version}"
        )

    @property
    def name(self) -> tuple[str, ...]:
        """What stands for one method, with the version."""
        return self.domain_id, self.variable, self.method_id, self.training_id

    @cached_property
    def method(self) -> Method:
        return method_in(attributes_of(self.paths[0]))

    def field(self) -> Field:
        return Field.of(find_headers([Asset(path) for path in self.paths], [self.variable]), self.variable)


class Selection(NamedTuple):
    """The datasets of one frequency that make up one version of a root."""

    version: str
    is_newest: bool
    datasets: list[Published]
    left_out: list[str]  # those of older versions that were made otherwise, each with the difference


def select_version(root: Path, version: str | None = None, frequency: str = DAILY.name) -> Selection:
    """Take each dataset from its newest version up to `version`, if that was made as the newest of its name was."""
    catalogued = _catalogued(root, frequency)
    versions = sorted({dataset.version for dataset in catalogued}, key=version_number)
    version = version_named(version) if version else versions[-1]
    if withdrawal := withdrawn_versions(root).get(version):
        raise InputError(f"{version} of {root} is withdrawn: {withdrawal['reason']}")
    if version not in versions and (frequency == DAILY.name or version_number(version) < version_number(versions[0])):
        raise InputError(f"{root} has no version {version}; it has {', '.join(versions)}")
    methods: dict[tuple[str, ...], tuple[str, Method]] = {}
    taken: dict[Published, Published] = {}
    left_out: dict[Published, str] = {}
    for dataset in (each for each in catalogued if version_number(each.version) <= version_number(version)):
        run = replace(dataset, paths=())
        if run in taken:
            continue
        newest, method = methods.get(dataset.name, (dataset.version, {}))
        if dataset.version != newest and (how := differences(dataset.method, method)):
            left_out.setdefault(run, f"{dataset} was made otherwise than {newest} ({how})")
        else:
            methods[dataset.name] = newest, dataset.method | method
            taken[run] = dataset
    lines = [line for run, line in left_out.items() if run not in taken]
    return Selection(version, version == versions[-1], sorted(taken.values()), lines)


def catalog_rows(root: Path) -> list[dict[str, str]]:
    try:
        with (root / "catalog.csv").open(encoding="utf-8", newline="") as file:
            return list(csv.DictReader(file))
    except OSError:
        raise InputError(
            f"{root} has no catalog.csv: run `deepesd produce`, or for a copy of an output `deepesd catalog refresh`"
        ) from None


def _catalogued(root: Path, frequency: str) -> list[Published]:
    """List every version of each dataset, the newest first. The root may have moved since it was written."""
    if not (rows := [row for row in catalog_rows(root) if row["frequency"] == frequency]):
        raise InputError(f"{root} holds no {'daily files' if frequency == DAILY.name else f'files of {frequency}'}")
    folders: dict[Path, list[dict[str, str]]] = {}
    for row in rows:
        below_root = row["path"][row["path"].rindex(f"/{row['project_id']}/{row['activity_id']}/") + 1 :]
        row["path"] = str(root.absolute() / below_root)
        folders.setdefault(Path(row["path"]).parent, []).append(row)
    datasets: dict[tuple[int, int, Published], Published] = {}
    for folder, (row, *more) in folders.items():
        run = Published(
            member=row["member"],
            experiment=row["driving_experiment_id"],
            method_id=row["esd_method_id"],
            training_id=row["training_id"],
            realization=int(row["realization"]),
            variable=row["variable_id"],
            version=row["version"],
            domain_id=row["domain_id"],
        )
        key = version_number(run.version), version_number(row["version_realization"].partition("-")[0]), run
        if key in datasets:
            other = Path(datasets[key].paths[0]).parent
            raise InputError(f"{other} and {folder} hold the same run: remove one and run `deepesd produce` again")
        datasets[key] = replace(run, paths=tuple(each["path"] for each in (row, *more)))
    return [datasets[key] for key in sorted(datasets, reverse=True)]


def mixed_datasets(datasets: list[Published]) -> dict[Published, str]:
    """Find those whose run, over all its experiments, does not come from one model and method, and say how so."""
    runs: dict[Published, list[Published]] = {}
    for dataset in datasets:
        runs.setdefault(replace(dataset, experiment="", paths=()), []).append(dataset)
    mixed: dict[Published, str] = {}
    for run, experiments in runs.items():
        if how := mixture({Path(path): attributes_of(path) for dataset in experiments for path in dataset.paths}):
            mixed |= dict.fromkeys(experiments, f"{run.variable} of {run.member} is a mixture: {how}. {WAY_OUT}")
    return mixed


def odd_ones_out(datasets: list[Published]) -> dict[Published, str]:
    """Find those that were made otherwise than most of their name, as an earlier release allowed, and say how so."""
    names: dict[tuple[str, ...], list[Published]] = {}
    for dataset in (dataset for dataset in datasets if dataset.experiment != "evaluation"):
        names.setdefault(dataset.name, []).append(dataset)
    odd = {}
    for namesakes in names.values():
        usual = dict(Counter(tuple(dataset.method.items()) for dataset in namesakes).most_common(1)[0][0])
        for dataset in namesakes:
            if how := differences(dataset.method, usual):
                odd[dataset] = f"{dataset} was made otherwise than most of that name ({how})"
    return odd


def open_ensemble(
    root: str | PathLike[str],
    version: str | None = None,
    *,
    warming_level: float | None = None,
    warming_levels: str | PathLike[str] | None = None,
) -> xr.DataTree:
    """Open one version of the daily files that are published, lazily.

    A dataset that the version lacks is taken from an older one, if it has the same model and method. Those that do not
    are named in a warning, and in the tree's attribute `left_out`.

    Parameters
    ----------
    root : str or path
        An output folder. It may have been moved since it was written.
    version : str, optional
        Such as `v20260131`. By default, the newest.
    warming_level : float, optional
        Keep of each scenario only the years in which its GCM is this many kelvin warmer than before industry. They may
        begin in its historical run, which is itself kept whole. Runs that lack those years are named in `left_out`.
    warming_levels : str or path, optional
        The table of those years, with the columns model, ensemble, exp, warming_level, start_year and end_year.

    Returns
    -------
    xarray.DataTree
        As `tree[member][experiment][run]`, where a run is named like `DeepESD-r1`, by its method and realization.
        It is a tree because the members' calendars differ. Each run and each of its variables has its `version`,
        `model_hash` and method as attributes. Stations are selected by their ids.

    Raises
    ------
    InputError
        If nothing is published there, it has no such version, or a member's files come from different methods.

    Examples
    --------
    >>> tree = deepesd.open_ensemble("deepesd-demo/results/output")
    >>> tas = tree["SYNTH-B_r1i1p1f1/ssp585/DeepESD-r1"].tas
    """
    if (warming_level is None) != (warming_levels is None):
        raise InputError("give `warming_level` together with `warming_levels`, the table of each run's years")
    selection = select_version(Path(root), version)
    if warming_level is None or warming_levels is None:
        return tree_of(selection, Published.field)
    table, fields, left_out = WarmingLevels.read(Path(warming_levels)), {}, list(selection.left_out)
    table.require_level(warming_level)
    pasts = {replace(each, experiment="", paths=()): each for each in selection.datasets if is_past(each.experiment)}
    for dataset in selection.datasets:
        past = pasts.get(replace(dataset, experiment="", paths=()))
        try:
            fields[dataset] = dataset.field()
            if is_scenario(dataset.experiment):
                run = (*dataset.member.split("_")[:2], dataset.experiment)
                fields[dataset] = table.select(run, warming_level, fields.pop(dataset), past.field() if past else None)
        except NotReachedError as error:
            left_out.append(str(error))
    return tree_of(
        selection._replace(datasets=list(fields), left_out=list(dict.fromkeys(left_out))), fields.__getitem__
    )


def tree_of(selection: Selection, field_of: Callable[[Published], Field]) -> xr.DataTree:
    """Arrange the selected datasets as `open_ensemble` does."""
    datasets = selection.datasets
    if mixed := mixed_datasets(datasets):
        raise InputError("\n  ".join(dict.fromkeys(mixed.values())))
    for line in [*(f"left out: {line}" for line in selection.left_out), *odd_ones_out(datasets).values()]:
        log.warning("%s", line)
    runs: dict[str, list[Published]] = {}
    several = len({dataset.training_id for dataset in datasets}) > 1
    for dataset in datasets:
        method = f"{dataset.method_id}-{dataset.training_id}" if several else dataset.method_id
        runs.setdefault(f"{dataset.member}/{dataset.experiment}/{method}-r{dataset.realization}", []).append(dataset)
    nodes = {"/": xr.Dataset(attrs={"version": selection.version, "left_out": "\n".join(selection.left_out)})}
    for path, variables in runs.items():
        nodes |= _nodes(path, {dataset: field_of(dataset) for dataset in variables})
    return xr.DataTree.from_dict(nodes)


def _nodes(path: str, fields: dict[Published, Field]) -> dict[str, xr.Dataset]:
    """Put the variables of one run together. One on another grid than the first gets a node of its own."""
    datasets = list(fields)
    grid = fields[datasets[0]].grid
    groups: dict[str, list[xr.DataArray]] = {}
    for dataset, values in fields.items():
        fits = values.grid.matches(grid) or _ids_mean_the_same(values.grid, grid)
        array = values.lazy().assign_attrs(dataset.method, version=dataset.version)
        groups.setdefault(path if fits else f"{path}-{dataset.variable}", []).append(array)
    described = dict.fromkeys(["version", *(key for dataset in datasets for key in dataset.method)])
    return {
        name: _merged(arrays).assign_attrs({key: _of_all(arrays, key) for key in described})
        for name, arrays in groups.items()
    }


def _ids_mean_the_same(one: Grid, other: Grid) -> bool:
    """Whether both are stations, and no id stands for two places, as it does where two files only number theirs."""
    if one.station_ids is None or other.station_ids is None:
        return False
    _, ours, theirs = np.intersect1d(one.station_ids, other.station_ids, return_indices=True)
    apart = np.hypot(one.lat[ours] - other.lat[theirs], wrap(one.lon[ours] - other.lon[theirs]))
    return bool((apart < _SAME_STATION).all())


def _merged(arrays: list[xr.DataArray]) -> xr.Dataset:
    """Stations are joined by their ids, so that no column holds two places. One that a variable lacks is NaN."""
    if "station" not in arrays[0].dims:
        return xr.Dataset({array.name: array for array in arrays})
    arrays = [array.assign_coords(station=array["station_id"].values) for array in arrays]
    shared = set.intersection(*(set(array.coords) for array in arrays)) - {"time"}
    described = [xr.Dataset(coords={name: array[name].variable for name in shared}) for array in arrays]
    places = xr.concat(described, "station").drop_duplicates("station")
    on_all = {array.name: array.reset_coords(drop=True).reindex(station=places["station"].values) for array in arrays}
    return xr.Dataset(on_all).assign_coords(places.coords)


def _of_all(arrays: list[xr.DataArray], key: str) -> str:
    """Give the attribute that the variables share, or else each one's."""
    values = {array.name: array.attrs.get(key, "") for array in arrays}
    distinct = set(values.values())
    return distinct.pop() if len(distinct) == 1 else "; ".join(f"{name}: {value}" for name, value in values.items())
