"""Which monthly and yearly files a published dataset gives, and their fingerprints."""

import logging
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from pathlib import Path, PurePosixPath

import netCDF4
import numpy as np

from deepesd.days import ALL_MONTHS, Period, canonical_calendar, runs_of, season_of, year_of
from deepesd.errors import InputError
from deepesd.etccdi import SPELL_RULE, YearlyIndex, index_named, indices_of
from deepesd.experiments import past_of
from deepesd.publish.checks import months_of
from deepesd.publish.datasets import Published
from deepesd.publish.names import MONTHLY, YEARLY, Frequency, drs_path, frequency_named, seasonal
from deepesd.publish.profiles import load_tables, profile_of
from deepesd.publish.records import Record, read_record, records
from deepesd.revisions import raised
from deepesd.storage import digest
from deepesd.workflows.derive.task import BasePeriod, DailyFile, DailyRun, Derivation, DerivedFile, days_before

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class DerivationPlanner:
    root: Path  # absolute
    datasets: list[Published]  # all that the root holds
    reference: Period | None
    parents: Mapping[str, str]
    tables: Path | None
    seasons: Sequence[tuple[int, ...]] = ()  # by default, the months that the daily files hold
    thresholds: Sequence[str] = ()  # the names of the user's own indices

    def derivation(self, dataset: Published) -> Derivation:
        run = self._daily_run(dataset)
        with netCDF4.Dataset(dataset.paths[0]) as file:
            attributes = file.__dict__
        tables = load_tables(profile_of(attributes["project_id"]).name, self.tables)
        task = Derivation(run=run, tables=tables, outputs=[])
        outputs = list(_files(task, attributes, MONTHLY, None, days=MONTHLY.whole_steps(run.days, run.calendar)))
        for frequency, indices in self._indices(dataset, run).items():
            years = frequency.whole_steps(run.days, run.calendar)
            if not len(years):
                step = "year" if frequency is YEARLY else frequency.name
                log.warning("%s has no whole %s in %s, and so no index of it", dataset.member, step, dataset.experiment)
                continue
            for index in indices:
                base = self._base_period(dataset, frequency) if index.wet_day_percentile else None
                if base or not index.wet_day_percentile:
                    outputs += _files(task, attributes, frequency, index, days=years, base=base)
        return replace(task, outputs=outputs)

    def _indices(self, dataset: Published, run: DailyRun) -> dict[Frequency, list[YearlyIndex]]:
        """List the indices that are asked for, and those derived earlier, which must follow their daily files too."""
        frequencies = [seasonal(season) for season in self.seasons or [season_of(run.months) or ALL_MONTHS]]
        names = [index.name for index in indices_of(dataset.variable)] + list(self.thresholds)
        wanted = [(frequency.name, name) for frequency in frequencies for name in names]
        indices: dict[Frequency, list[YearlyIndex]] = {}
        for frequency, name in dict.fromkeys([*wanted, *self._earlier[_in_any_version(run.files[0].record)]]):
            if (index := index_named(name)) and index.variable == dataset.variable:
                indices.setdefault(frequency_named(frequency), []).append(index)
        return indices

    @cached_property
    def _earlier(self) -> defaultdict[tuple[str, ...], list[tuple[str, str]]]:
        published = defaultdict(list)
        for record in records(self.root):
            published[_in_any_version(record)].append((record.facets["frequency"], record.facets["variable_id"]))
        return published

    def _daily_run(self, dataset: Published) -> DailyRun:
        files, calendar, months = [], "", ALL_MONTHS
        for path in map(Path, dataset.paths):
            record = read_record(self.root, path.relative_to(self.root).as_posix())
            try:
                with netCDF4.Dataset(path) as file:
                    calendar = canonical_calendar(file["time"].calendar)
                    months, tracking_id = months_of(file), file.tracking_id
            except (OSError, AttributeError, IndexError):
                record = None
            if not record:
                raise InputError(f"{path} is damaged: run `deepesd produce`")
            days = Period.parse(record.facets["time_range"].replace("-", "/")).days(calendar, months)
            files.append(DailyFile(record=record, tracking_id=tracking_id, days=days))
        if any(before.days[-1] >= after.days[0] for before, after in pairwise(files)):
            raise InputError(f"files in {Path(dataset.paths[0]).parent} overlap: `deepesd verify` names them")
        return DailyRun(root=self.root, variable=dataset.variable, calendar=calendar, months=months, files=files)

    def _base_period(self, dataset: Published, frequency: Frequency) -> BasePeriod | None:
        """The whole years of the run's own past that lie in the reference period, or all if none does."""
        listed = {each.experiment.lower() for each in self.datasets if each.member == dataset.member}
        past = past_of([dataset.experiment], self.parents, listed)
        wanted = replace(dataset, experiment=past, paths=())
        for other in self.datasets:
            if replace(other, paths=()) == wanted:
                run = self._daily_run(other)
                within = run.days[self.reference.contains(run.days)] if self.reference else run.days
                for days in (within, run.days):
                    if len(days) and len(whole := frequency.whole_steps(days, run.calendar)):
                        return BasePeriod(run, whole)
        log.warning("%s has no whole historical year for a base period, and so no index of percentiles", dataset.member)
        return None


def _files(
    task: Derivation,
    daily_attributes: dict[str, str],
    frequency: Frequency,
    index: YearlyIndex | None,
    *,
    days: np.ndarray,
    base: BasePeriod | None = None,
) -> Iterator[DerivedFile]:
    run, daily_facets = task.run, task.run.files[0].record.facets
    named = {"variable_id": index.name if index else run.variable, "frequency": frequency.name}
    spans = [days[span] for span in frequency.file_spans(days)]
    facets = daily_attributes | named | {"version": daily_facets["version"]}
    paths = [drs_path(task.tables, facets, its_days[0], its_days[-1]) for its_days in spans]
    for path, its_days in zip(paths, spans, strict=True):
        sources, attributes = run.holding(its_days), dict(named)
        if index and index.days_before:
            sources = run.holding(np.concatenate([days_before(run, its_days[0], index.days_before), its_days]))
        if index and index.in_spell:
            sources = run.files
        if base:
            sources += base.run.holding(base.days)
            attributes["base_period"] = _years_text(base.days)
        by_path = {source.record.path: source for source in sources}
        threshold = index and index.wet_day_percentile and (index.wet_day_percentile, "type 8")
        definition = index and (index.function or SPELL_RULE, index.options, index.units, index.days_before, threshold)
        fingerprint = digest(
            attributes, definition, [source.record.sha256 for source in by_path.values()], *raised("deriving")
        )
        attributes |= {
            "deepesd_daily_files": " ".join(by_path),
            "deepesd_daily_tracking_ids": " ".join(source.tracking_id for source in by_path.values()),
            "deepesd_fingerprint": fingerprint,
        }
        time_range = {"time_range": frequency.time_range(its_days[0], its_days[-1])}
        yield DerivedFile(
            draft=Record(path=str(path), fingerprint=fingerprint, facets=daily_facets | named | time_range),
            frequency=frequency,
            index=index,
            days=its_days,
            base=base,
            sources=list(by_path.values()),
            attributes=attributes,
            replaces=_of_the_same_block(run.root, path, frequency),
        )


def _years_text(days: np.ndarray) -> str:
    years = np.unique(year_of(days))
    return ", ".join(f"{years[run][0]}/{years[run][-1]}" for run in runs_of(years - np.arange(len(years))))


def _of_the_same_block(root: Path, path: PurePosixPath, frequency: Frequency) -> list[str]:
    """Other files in its folder for the same years, as after the daily files were extended."""
    stem = path.name.rpartition("_")[0]
    others = [file.name for file in (root / path.parent).glob(f"{stem}_[0-9][0-9][0-9][0-9]*.nc")]
    block = frequency.block_in_name(path.name)
    return [
        str(path.with_name(name)) for name in others if name != path.name and frequency.block_in_name(name) == block
    ]


def _in_any_version(record: Record) -> tuple[str, ...]:
    """Name a run so that its correction has the same name, and so gets the same indices."""
    keys = ("domain_id", "member", "driving_experiment_id", "esd_method_id", "training_id", "realization")
    return tuple(record.facets[key] for key in keys)
