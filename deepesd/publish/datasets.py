"""The published files of an output root, grouped into datasets."""

import csv
from contextlib import suppress
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path

import xarray as xr

from deepesd.errors import InputError
from deepesd.publish.checks import WAY_OUT, mixture
from deepesd.publish.names import DAILY
from deepesd.read.field import Field
from deepesd.read.series import find_headers
from deepesd.read.store import Asset, open_store


@dataclass(frozen=True, order=True, kw_only=True)
class Published:
    """One variable of one run, in its newest version."""

    member: str
    experiment: str
    method_id: str
    training_id: str
    realization: int
    variable: str
    paths: tuple[str, ...] = ()

    def field(self) -> Field:
        return Field.of(find_headers([Asset(path) for path in self.paths], [self.variable]), self.variable)


def published_datasets(root: Path) -> list[Published]:
    """The daily ones, from the root's catalog. The root may have moved since it was written."""
    try:
        with (root / "catalog.csv").open(encoding="utf-8", newline="") as file:
            rows = [row for row in csv.DictReader(file) if row["frequency"] == DAILY.name]
    except OSError:
        raise InputError(f"{root} has no catalog.csv, so nothing is published there: run `deepesd produce`") from None
    versions: dict[Published, dict[int, list[str]]] = {}
    for row in rows:
        dataset = Published(
            member=row["member"],
            experiment=row["driving_experiment_id"],
            method_id=row["esd_method_id"],
            training_id=row["training_id"],
            realization=int(row["realization"]),
            variable=row["variable_id"],
        )
        below_root = row["path"][row["path"].rindex(f"/{row['project_id']}/{row['activity_id']}/") + 1 :]
        paths = versions.setdefault(dataset, {}).setdefault(int(row["version"][1:]), [])
        paths.append(str(root.absolute() / below_root))
    datasets = sorted(replace(dataset, paths=tuple(found[max(found)])) for dataset, found in versions.items())
    for dataset in datasets:
        if len(folders := sorted({str(Path(path).parent) for path in dataset.paths})) > 1:
            raise InputError(f"{' and '.join(folders)} hold the same run: remove one and run `deepesd produce` again")
    return datasets


def mixed_datasets(datasets: list[Published]) -> dict[Published, str]:
    """Those whose run, over all its experiments, does not come from one model and one set of settings, and how so."""
    runs: dict[Published, list[Published]] = {}
    for dataset in datasets:
        runs.setdefault(replace(dataset, experiment="", paths=()), []).append(dataset)
    found: dict[Published, str] = {}
    for run, experiments in runs.items():
        if how := mixture({Path(path): _attributes(path) for dataset in experiments for path in dataset.paths}):
            found |= dict.fromkeys(experiments, f"{run.variable} of {run.member} is a mixture: {how}. {WAY_OUT}")
    return found


def _attributes(path: str) -> dict[str, str]:
    """None of a file that cannot be read: opening its values says why."""
    with suppress(InputError), open_store(path) as store:
        return store.attrs
    return {}


def open_ensemble(root: str | PathLike[str]) -> xr.DataTree:
    """Open the newest version of all daily files that are published, lazily.

    Parameters
    ----------
    root : str or path
        An output folder. It may have been moved since it was written.

    Returns
    -------
    xarray.DataTree
        As `tree[member][experiment][run]`, where a run is named like `DeepESD-r1`, by its method and realization.
        It is a tree because the members' calendars differ.

    Raises
    ------
    InputError
        If nothing is published there, or a member's experiments come from different models or settings.

    Examples
    --------
    >>> tree = deepesd.open_ensemble("deepesd-demo/results/output")
    >>> tas = tree["SYNTH-B_r1i1p1f1/ssp585/DeepESD-r1"].tas
    """
    runs: dict[str, dict[str, xr.DataArray]] = {}
    datasets = published_datasets(Path(root))
    if mixed := mixed_datasets(datasets):
        raise InputError("\n  ".join(dict.fromkeys(mixed.values())))
    several = len({dataset.training_id for dataset in datasets}) > 1
    for dataset in datasets:
        method = f"{dataset.method_id}-{dataset.training_id}" if several else dataset.method_id
        run = f"{method}-r{dataset.realization}"
        runs.setdefault(f"{dataset.member}/{dataset.experiment}/{run}", {})[dataset.variable] = dataset.field().lazy()
    return xr.DataTree.from_dict({path: xr.Dataset(fields) for path, fields in runs.items()})
