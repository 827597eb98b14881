"""The published files of an output root, grouped into datasets."""

import csv
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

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
