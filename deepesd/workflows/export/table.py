"""Write the series of places as one long table. Each published file is a task, which writes its own rows."""

import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import netCDF4
import numpy as np
import pyarrow
import pyarrow.csv
from scipy import sparse

from deepesd.catalog.members import Member
from deepesd.compute.executor import Executor
from deepesd.days import Period, iso
from deepesd.errors import InputError
from deepesd.publish.checks import days_at
from deepesd.publish.datasets import Published
from deepesd.publish.writer import FILL
from deepesd.read.chunks import by_chunks, direct_dataset
from deepesd.read.field import grid_of
from deepesd.storage import atomic, digest, scratch
from deepesd.targets import TARGETS
from deepesd.text import inert
from deepesd.variables import ZERO_CELSIUS
from deepesd.workflows.export.places import Place, Sites, Wanted

COLUMNS = ("place", "date", "variable", "gcm", "variant", "experiment", "realization", "value", "units")
_BLOCK_VALUES = 4_000_000  # read at a time
_BLOCK_ROWS = 200_000  # written at a time
_BYTES_A_SECOND, _ROWS_A_SECOND = 150e6, 3e6


@dataclass(frozen=True)
class _Rows:
    """The rows that one file gives."""

    path: str
    dataset: Published
    places: list[Place]
    period: Period | None
    part: Path


def write_table(
    output: Path, datasets: list[Published], wanted: Wanted, period: Period | None, executor: Executor
) -> list[str]:
    """Write the table, and say which site was taken for each place."""
    by_sites: dict[str, list[Place]] = {}
    with scratch(output.absolute().parent) as room:
        parts: list[_Rows] = []
        by_method: dict[tuple, list[Place]] = {}
        for dataset in datasets:
            if (
                method := (*dataset.name, dataset.version)
            ) not in by_method:  # one method has one model, and so its sites
                sites = _sites_of(dataset)
                if (key := digest(sites.grid.key, sites.has_values)) not in by_sites:
                    by_sites[key] = sites.places(wanted)
                by_method[method] = by_sites[key]
            for path in dataset.paths if by_method[method] else ():
                parts.append(_Rows(path, dataset, by_method[method], period, room / str(len(parts))))
        places = [place for own in by_sites.values() for place in own]
        if unknown := [name for name in wanted.stations if not any(_is_station(place, name) for place in places)]:
            raise InputError(f"the output has no station {', '.join(unknown)}. With no --station, all are exported")
        seconds = Path(parts[0].path).stat().st_size / _BYTES_A_SECOND + 1826 * len(places) / _ROWS_A_SECOND
        count = sum(executor.map(f"exporting {len(parts)} files", _write_rows, parts, seconds=seconds))
        if not count:
            raise InputError(f"none of the chosen files has a day of {period}")
        with atomic(output) as whole, whole.open("wb") as file:
            file.write(f"{','.join(COLUMNS)}\n".encode())
            for each in parts:
                with each.part.open("rb") as rows:
                    shutil.copyfileobj(rows, file, 2**22)
                each.part.unlink()
    taken = dict.fromkeys(f"{place.name}: {place.remark}" for place in places if place.remark)
    return [*taken, f"{output}: {count:,} rows"]


def _is_station(place: Place, station: str) -> bool:
    label, asked = place.name.casefold(), station.casefold()
    return label == f"station {asked}" or label.endswith(f" ({asked})") or label.startswith(f"{asked} (")


def _sites_of(dataset: Published) -> Sites:
    grid = grid_of(dataset.paths[0])
    with netCDF4.Dataset(dataset.paths[0]) as file:
        return Sites(grid, ~np.ma.getmaskarray(file[dataset.variable][:2]).all(axis=0).ravel())


def _write_rows(rows: _Rows) -> int:
    dataset, member, count = rows.dataset, Member.from_id(rows.dataset.member), 0
    gcm = "-".join(filter(None, [member.gcm, member.rcm_id, member.rcm_version, member.domain_id]))
    names = pyarrow.array([inert(place.name) for place in rows.places])
    with rows.part.open("wb") as part:
        for days, values, units in _series(rows):
            place, day = np.indices(values.T.shape, np.int32).reshape(2, -1)
            labels = [dataset.variable, gcm, member.member_id, dataset.experiment, dataset.realization]
            columns = [
                names.take(place),
                pyarrow.array(map(iso, days.tolist())).take(day),
                *(pyarrow.repeat(label, values.size) for label in labels),
                pyarrow.array(values.T.ravel().round(4) + 0.0, from_pandas=True),
                pyarrow.repeat(units, values.size),
            ]
            pyarrow.csv.write_csv(pyarrow.table(columns, COLUMNS), part, pyarrow.csv.WriteOptions(include_header=False))
            count += values.size
    return count


def _series(rows: _Rows) -> Iterator[tuple[np.ndarray, np.ndarray, str]]:
    """Yield the first day of some time steps, their values as (steps, places), and the units of those."""
    name, places = rows.dataset.variable, rows.places
    try:
        with netCDF4.Dataset(rows.path) as file:
            days, shape, units = days_at(file, file["time_bnds"][:, 0]), file[name].shape[1:], file[name].units
    except (OSError, IndexError) as error:
        raise InputError(f"{rows.path} is missing or damaged ({error}): `deepesd verify` checks them all") from error
    steps = np.flatnonzero(rows.period.contains(days)) if rows.period else np.arange(len(days))
    # Only the rows and columns that hold a place are unpacked.
    indices = np.unravel_index(np.concatenate([place.sites for place in places]), shape)
    axes, inside = zip(*(np.unique(along, return_inverse=True) for along in indices), strict=True)
    size = int(np.prod([len(axis) for axis in axes]))
    of_place = np.repeat(np.arange(len(places)), [len(place.sites) for place in places])
    entries = (
        np.concatenate([place.weights for place in places]),
        (np.ravel_multi_index(inside, [len(axis) for axis in axes]), of_place),
    )
    weights = sparse.csr_array(entries, shape=(size, len(places)))
    at_once = max(min(_BLOCK_VALUES // size, _BLOCK_ROWS // len(places)), 1)
    with direct_dataset(rows.path, name) as stored:
        for block in (steps[start : start + at_once] for start in range(0, len(steps), at_once)):
            values = None if stored is None else by_chunks(stored, [block, *axes])
            if values is None:
                raise InputError(f"{rows.path} is damaged: `deepesd verify` checks them all")
            means = np.where(values == FILL, np.nan, values).reshape(len(block), -1) @ weights
            yield days[block], *_in_usual_units(means, name, units)


def _in_usual_units(values: np.ndarray, name: str, units: str) -> tuple[np.ndarray, str]:
    if name in TARGETS:
        return values * TARGETS[name].scale + TARGETS[name].offset, TARGETS[name].model_units
    return (values - ZERO_CELSIUS, "degC") if units == "K" else (values, "days" if units == "1" else units)
