"""The task that reads one dataset's daily files a year at a time, and writes what is derived from them."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from operator import attrgetter
from pathlib import Path

import netCDF4
import numpy as np

from deepesd.days import ALL_MONTHS, month_count_of, runs_of, season_name, to_ordinals, to_times, year_of
from deepesd.errors import WorkError
from deepesd.etccdi import YearlyIndex, longest_spell, spell_lengths, wet_day_percentile
from deepesd.publish.derived import derived_header
from deepesd.publish.names import Frequency, seasonal
from deepesd.publish.profiles import Tables
from deepesd.publish.records import STATE, Record, State, forget, output_status, publishing
from deepesd.publish.writer import FILL, packed_file
from deepesd.storage import digest, locked, sha256
from deepesd.targets import target_variable

_SITES_AT_ONCE = 10_000  # xclim makes several copies of what it is given


@dataclass(frozen=True, eq=False, kw_only=True)
class DailyFile:
    record: Record
    tracking_id: str
    days: np.ndarray


@dataclass(frozen=True, eq=False, kw_only=True)
class DailyRun:
    """The daily files of one dataset, in order of time."""

    root: Path
    variable: str
    calendar: str
    months: tuple[int, ...]
    files: list[DailyFile]

    @property
    def days(self) -> np.ndarray:
        return np.concatenate([file.days for file in self.files])

    def holding(self, days: np.ndarray) -> list[DailyFile]:
        return [file for file in self.files if np.isin(file.days, days).any()]

    def sites(self) -> np.ndarray:
        """Which cells have values."""
        with self._open(self.files[0]) as file:
            return file[self.variable][0].ravel() != FILL

    def read(self, days: np.ndarray, sites: np.ndarray) -> np.ndarray:
        """(days, sites) in CMIP units. Whole maps are held for a month at most."""
        parts = []
        for daily in self.holding(days):
            rows = np.flatnonzero(np.isin(daily.days, days))
            with self._open(daily) as file:
                for month in runs_of(month_count_of(daily.days[rows])):
                    maps = file[self.variable][rows[month][0] : rows[month][-1] + 1]
                    parts.append(maps.reshape(len(maps), -1)[:, sites])
        return np.concatenate(parts)

    def _open(self, daily: DailyFile) -> netCDF4.Dataset:
        file = netCDF4.Dataset(self.root / daily.record.path)
        file.set_auto_mask(False)
        return file


@dataclass(frozen=True, eq=False)
class BasePeriod:
    """The whole years that percentiles are taken over."""

    run: DailyRun
    days: np.ndarray


@dataclass(frozen=True, eq=False, kw_only=True)
class DerivedFile:
    draft: Record
    frequency: Frequency
    index: YearlyIndex | None  # None for monthly means
    days: np.ndarray  # those of its time steps
    base: BasePeriod | None  # for an index of percentiles
    sources: list[DailyFile]
    attributes: dict[str, str]
    replaces: list[str]  # published files of the same dates under another name

    @property
    def path(self) -> str:
        return self.draft.path


@dataclass(frozen=True, eq=False, kw_only=True)
class Derivation:
    run: DailyRun
    tables: Tables
    outputs: list[DerivedFile]
    overwrite: bool = False


def derive_files(task: Derivation) -> list[str]:
    """Write the derived files of one dataset, and return their paths."""
    root = task.run.root
    # Another process may be writing these files. Wait for its lock, then skip those that it finished.
    with locked(root / STATE / f"{digest('derive', task.run.files[0].record.path)}.lock"):
        outputs = [
            each for each in task.outputs if task.overwrite or output_status(root, each.draft).state != State.DONE
        ]
        for daily in dict.fromkeys(daily for output in outputs for daily in output.sources):
            if sha256(root / daily.record.path) != daily.record.sha256:
                raise WorkError(f"{root / daily.record.path} is damaged or was just replaced: run `deepesd produce`")
        if outputs:
            _publish(task, outputs)
    return [output.path for output in outputs]


def _publish(task: Derivation, outputs: list[DerivedFile]) -> None:
    root = task.run.root
    with publishing(root, [output.draft for output in outputs]) as parts:
        with ExitStack() as files:
            appends = {}
            for output in outputs:
                daily = root / task.run.holding(output.days)[0].record.path
                header = derived_header(
                    daily, task.tables, output.attributes, frequency=output.frequency, days=output.days
                )
                appends[output] = files.enter_context(packed_file(parts[output.path], header))
            _write(task, appends)
        for old in (old for output in outputs for old in output.replaces):
            (root / old).unlink(missing_ok=True)
            forget(root, old)


def _write(task: Derivation, appends: dict[DerivedFile, Callable[[np.ndarray], None]]) -> None:
    sites = task.run.sites()
    for output, values in _derived(task, list(appends), sites):
        maps = np.full((len(values), len(sites)), FILL)
        maps[:, sites] = np.where(np.isnan(values), FILL, values)
        appends[output](maps)


def _derived(
    task: Derivation, outputs: list[DerivedFile], sites: np.ndarray
) -> Iterator[tuple[DerivedFile, np.ndarray]]:
    """Yield an output and its next (steps, sites). The daily files are read a year at a time, once for each season."""
    run, quantity = task.run, target_variable(task.run.variable)
    for season in dict.fromkeys(output.frequency.months for output in outputs):
        of_season = [output for output in outputs if output.frequency.months == season]
        thresholds = {each: _threshold(each.base, each.index, sites) for each in of_season}
        spells: dict[DerivedFile, np.ndarray] = {}  # how long each site's had lasted when the last year ended
        wanted = np.unique(np.concatenate([output.days for output in of_season]))
        for year in (wanted[span] for span in runs_of(seasonal(season).step_of(wanted))):
            due = [output for output in of_season if np.isin(year, output.days).any()]
            reach = max(_reach(output, is_carried=output in spells) for output in due)
            before = days_before(run, year[0], reach) if len(season) == 12 else year[:0]
            after = day_after(run, year[-1]) if len(season) == 12 else year[:0]
            days = np.concatenate([before, year, after])
            values = run.read(days, sites)
            in_model_units = quantity.to_model_units(values)
            for output in due:
                own = np.flatnonzero(np.isin(days, np.intersect1d(year, output.days)))
                if not (index := output.index):
                    months = runs_of(month_count_of(days[own]))
                    yield output, np.stack([values[own[month]].mean(axis=0, dtype=float) for month in months])
                elif index.in_spell:
                    first = own[0] if output in spells else 0
                    lengths = spell_lengths(index.in_spell(in_model_units[first:].T), spells.pop(output, 0))
                    yield output, longest_spell(lengths, slice(own[0] - first, own[-1] + 1 - first))[None]
                    if np.isin(after, output.days).any():
                        spells[output] = lengths[:, own[-1] - first]
                else:
                    rows = slice(max(own[0] - index.days_before, 0), own[-1] + 1)
                    daily = in_model_units[rows]
                    yield output, yearly_index(index, daily, days[rows], run.calendar, thresholds[output], season)[None]


def _reach(output: DerivedFile, is_carried: bool) -> int:
    """Count the days before a year that an output needs. A spell may start in an incomplete year before the first."""
    if not output.index:
        return 0
    return 366 if output.index.in_spell and not is_carried else output.index.days_before


def day_after(run: DailyRun, day: int) -> np.ndarray:
    """The next day, if the run has it."""
    later = run.days[run.days >= day][:2]
    return later[1:][np.diff(to_ordinals(later, run.calendar)) == 1]


def days_before(run: DailyRun, day: int, most: int) -> np.ndarray:
    """The run's days that lead up to this one without a gap."""
    earlier = run.days[run.days <= day][-most - 1 :]
    ordinals = to_ordinals(earlier, run.calendar)
    return earlier[ordinals[-1] - ordinals == np.arange(len(earlier))[::-1]][:-1]


def _threshold(base: BasePeriod | None, index: YearlyIndex | None, sites: np.ndarray) -> np.ndarray | None:
    if not (base and index and index.wet_day_percentile):
        return None
    quantity = target_variable(index.variable)
    years = (quantity.to_model_units(base.run.read(base.days[year], sites)) for year in runs_of(year_of(base.days)))
    return wet_day_percentile(years, index.wet_day_percentile, len(base.days))


def yearly_index(
    index: YearlyIndex,
    values: np.ndarray,
    days: np.ndarray,
    calendar: str,
    threshold: np.ndarray | None = None,
    season: tuple[int, ...] = ALL_MONTHS,
) -> np.ndarray:
    """For the last year or season of (days, sites) in model units, in the index's units. NaN where `threshold` is."""
    import xarray as xr
    import xclim.indices
    from xclim.core.units import convert_units_to

    function, units = attrgetter(index.function)(xclim.indices), target_variable(index.variable).model_units
    time, results = to_times(days, calendar), []
    for start in range(0, values.shape[1], _SITES_AT_ONCE):
        sites, options = slice(start, start + _SITES_AT_ONCE), dict(index.options)
        daily = xr.DataArray(values[:, sites].astype(float), {"time": time}, ("time", "site"), attrs={"units": units})
        if threshold is not None:
            options["threshold"] = xr.DataArray(threshold[sites], dims="site", attrs={"units": units})
        with xclim.set_options(run_length_ufunc=False):  # it would have numba compile for seconds in each process
            yearly = function(daily, freq=f"YS-{season_name(season[:1]).upper()}", **options)
        yearly = convert_units_to(yearly, index.result_units or index.units)
        results.append(yearly.isel(time=-1).values.astype(float))
    result = np.concatenate(results)
    return result if threshold is None else np.where(np.isnan(threshold), np.nan, result)
