"""Find which of a member's files gives each requested day of each predictor, or why none does."""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from deepesd.catalog.corrections import FileCorrection, units_and_shift
from deepesd.catalog.header_cache import HeaderCache, HeaderQuery, Inspection
from deepesd.catalog.members import Member, Row, by_grid, choices, variable_names
from deepesd.catalog.missing import Missing, MissingFilesError, NotListedError, missing_in
from deepesd.catalog.scan import stated_institution, version_number
from deepesd.days import SHORT_RUN, Period, describe_days, distinct, is_among, iso, month_of, to_ordinals, year_of
from deepesd.errors import InputError
from deepesd.experiments import SCENARIO_START, is_scenario
from deepesd.read import remote
from deepesd.read.field import Field, regridder_for
from deepesd.read.header import Header, inspect
from deepesd.read.series import FileSlice, assign, by_preference, common_calendar, days_held, expand, overlaps
from deepesd.read.store import Asset, UnreachableError
from deepesd.regrid.grid import Grid


@dataclass
class ExperimentFiles:
    """The files of one experiment of one member. They are opened only when their days are asked for."""

    rows: Sequence[Row]
    channels: Sequence[str]
    corrections: Sequence[FileCorrection]
    mix_versions: bool
    inspect: Callable[[HeaderQuery], Inspection]
    origins: dict[Header, Row] = field(default_factory=dict)
    unread: dict[Row, list[str]] = field(default_factory=dict)  # rows out of reach, and their channels
    out_of_reach: str = ""
    _opened: dict[Row, dict[str, str]] = field(default_factory=dict)  # and why each lacks a channel
    _asked: set[tuple[Period, ...]] = field(default_factory=set)
    _held: dict[str, np.ndarray] = field(default_factory=dict)  # each channel's days, until another file is opened

    @property
    def grid_label(self) -> str:
        return self.rows[0].grid_label if self.rows else ""

    def open(self, periods: Sequence[Period] | None) -> None:
        """Open the files whose listed dates touch the periods; with None, all that can still be opened."""
        if (asked := tuple(periods or ())) in self._asked:
            return
        self._asked.add(asked)
        for channel in self.channels:
            reasons = []
            for rows in choices(self.rows, channel, self.mix_versions):
                near = [row for row in rows if not row.dates or not periods or any(map(row.dates.overlaps, periods))]
                for row in near:
                    if row not in self._opened:
                        self._opened[row] = {}
                        try:
                            self._open(row, channel)
                        except InputError:
                            if periods:  # otherwise the file was only opened in case its listed dates are wrong
                                raise
                reasons = [self._opened[row].get(channel) for row in near]
                if not reasons or not all(reasons):
                    break
            if periods and reasons and all(reasons):
                raise InputError(str(reasons[0]))

    def _open(self, row: Row, channel: str) -> None:
        # One opening serves every level, but not a level that a better table already gives.
        others = [header for header, origin in self.origins.items() if origin.dataset != row.dataset]
        given = {name for header in others for name in header.levels}
        wanted = [c for c in self.channels if c == channel or (c not in given and row.variable in variable_names(c))]
        locations = []
        with suppress(remote.NoAnswerError, FileNotFoundError):
            locations = expand(row.path, row.storage_options) if "*" in row.path else []
        try:
            for location in locations or [row.path]:
                asset = self._asset(location, row)
                headers, absent = self.inspect(HeaderQuery(asset, tuple(wanted)))
                self.origins |= dict.fromkeys(headers, row)
                self._opened[row] = absent
                self._held.clear()
        except UnreachableError as error:
            self.unread[row] = wanted
            self.out_of_reach = self.out_of_reach or str(error)

    def _asset(self, location: str, row: Row) -> Asset:
        units, shift = units_and_shift(location, self.corrections)
        return Asset(location, units=units, shift=shift, format=row.format, storage_options=row.storage_options)

    def headers(self) -> list[Header]:
        """In order of preference."""
        newer = {header: -version_number(row.version) for header, row in self.origins.items()}
        return sorted(by_preference(self.origins), key=newer.__getitem__)

    def holds(self, channel: str, days: np.ndarray) -> np.ndarray:
        """Which of these sorted days there are. A row out of reach with no dates is taken to have them all."""
        if channel not in self._held:
            self._held[channel] = days_held(self.origins, channel)
        held = is_among(days, self._held[channel])
        for row, channels in self.unread.items():
            if channel in channels:
                dates = row.dates or Period(0, 10**8)
                held[np.searchsorted(days, dates.start) : np.searchsorted(days, dates.end, "right")] = True
        return held


@dataclass(frozen=True, kw_only=True)
class Request:
    channels: tuple[str, ...]
    experiments: Mapping[str, Period]
    reference: Period | None  # None where nothing is harmonized
    months: tuple[int, ...]
    reach: int = 0  # days of context either side
    corrections: Sequence[FileCorrection] = ()
    mix_versions: bool = False
    header_cache: HeaderCache | None = None

    @property
    def baseline(self) -> str:
        """The experiment that the reference period is taken from."""
        return "evaluation" if list(self.experiments) == ["evaluation"] else "historical"


@dataclass
class Coverage:
    member: Member
    request: Request
    experiment_files: dict[str, ExperimentFiles]
    calendar: str = "standard"
    days: dict[str, np.ndarray] = field(default_factory=dict)
    reference_days: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    notes: list[str] = field(default_factory=list)
    _assigned: dict[tuple, list[FileSlice]] = field(default_factory=dict)  # a plan asks for the same days many times

    @property
    def out_of_reach(self) -> str:
        """Why the days come from catalog rows alone; empty if the files were opened."""
        return next((held.out_of_reach for held in self.experiment_files.values() if held.out_of_reach), "")

    @cached_property
    def _listed_institutions(self) -> list[str]:
        rows = [row for held in self.experiment_files.values() for row in held.rows]
        read = {
            header.asset.location: header.institution
            for held in self.experiment_files.values()
            for header in held.origins
        }
        files = {row.institution_file for row in rows}
        stated = {file: read[file] if file in read else stated_institution(file) for file in files}
        return [stated[row.institution_file] or row.institution for row in rows]

    @property
    def institution(self) -> str:
        """The GCM's institute. Only a CORDEX-CMIP6 file states it for a regional run."""
        listed = self._listed_institutions
        stated = [header.institution for held in self.experiment_files.values() for header in held.origins]
        return next(filter(None, stated + listed if self.member.rcm_id else listed + stated), "")

    @property
    def description(self) -> str:
        return next(
            (h.description for held in self.experiment_files.values() for h in held.origins if h.description), ""
        )

    @property
    def reference_grid(self) -> Grid:
        """That of the first file of the reference period."""
        return self.file_slices(self.request.baseline, self.reference_days)[0].header.layout.grid

    def sides(self, experiment: str) -> list[ExperimentFiles]:
        """The run that an experiment is part of: the historical run, then a scenario."""
        return [self.experiment_files[name] for name in self._side_names(experiment)]

    def _side_names(self, experiment: str) -> list[str]:
        scenarios = [name for name in self.experiment_files if is_scenario(name)]
        if experiment == "historical":
            names = ["historical", *scenarios[:1]]
        elif experiment in scenarios:
            names = ["historical", experiment]
        else:
            names = [experiment]
        return [name for name in names if name in self.experiment_files]

    def files_for(self, experiment: str, channel: str, days: np.ndarray) -> list[Missing]:
        """The side or sides of the run that should hold these days."""
        names, start = self._side_names(experiment), SCENARIO_START[self.member.era]
        holders = dict.fromkeys(names[0] if day < start else names[-1] for day in (days[0], days[-1]))
        return [Missing(name, channel, self.experiment_files[name].grid_label) for name in holders]

    def holds(self, experiment: str, channel: str, days: np.ndarray) -> np.ndarray:
        return np.logical_or.reduce([side.holds(channel, days) for side in self.sides(experiment)])

    def complete(self, experiment: str, days: np.ndarray) -> np.ndarray:
        """Those of the days that have every channel."""
        return days[np.logical_and.reduce([self.holds(experiment, c, days) for c in self.request.channels])]

    def file_slices(self, experiment: str, days: np.ndarray) -> list[FileSlice]:
        """Cut where the protocol starts the scenarios. If one starts late, the historical run fills the gap."""
        key = experiment, days.tobytes(), sum(len(side.origins) for side in self.sides(experiment))
        if key not in self._assigned:
            self._assigned[key] = self._assign(experiment, days)
        return list(self._assigned[key])

    def _assign(self, experiment: str, days: np.ndarray) -> list[FileSlice]:
        sides = [side.headers() for side in self.sides(experiment)]
        early = days < SCENARIO_START[self.member.era]
        return [
            file_slice
            for order, part in ((sides, days[early]), (sides[::-1], days[~early]))
            for file_slice in assign([header for side in order for header in side], self.request.channels, part)
        ]

    def field(self, experiment: str, days: np.ndarray, grid: Grid, method: str) -> Field:
        """The request's first channel on these days, regridded."""
        file_slices = self.file_slices(experiment, days)
        for file_slice in file_slices:
            regridder_for(file_slice.header, grid, method)
        name = self.request.channels[0]
        return Field(name=name, file_slices=file_slices, days=days, calendar=self.calendar, grid=grid, placement=method)

    def origin(self, header: Header) -> Row:
        return next(held.origins[header] for held in self.experiment_files.values() if header in held.origins)

    def splices(self, experiment: str, file_slices: Sequence[FileSlice]) -> list[str]:
        """A line for each other experiment that days were taken from."""
        borrowed: dict[str, list[np.ndarray]] = {}
        for file_slice in file_slices:
            if (origin := self.origin(file_slice.header).experiment) != experiment.lower():
                borrowed.setdefault(origin, []).append(file_slice.days)
        return [
            f"{describe_days(distinct(*days), self.calendar)} taken from {origin}" for origin, days in borrowed.items()
        ]


def cover(member: Member, rows: Sequence[Row], request: Request) -> Coverage:
    """The first grid on which the member has everything. Otherwise an error that says why not."""
    grids = by_grid(rows)
    labels = list(grids)
    errors: list[InputError] = []
    for label in labels:
        try:
            coverage = _on_one_grid(member, grids[label], request)
        except InputError as error:
            errors.append(error)
            continue
        if len(labels) > 1:
            coverage.notes.append(f"on the grids {', '.join(labels)}; {label} is used (select grid_label to choose)")
        return coverage
    if len(labels) == 1:
        raise errors[0]
    kind = NotListedError if all(isinstance(error, NotListedError) for error in errors) else MissingFilesError
    reasons = "; ".join(f"on grid {label}, {error}" for label, error in zip(labels, errors, strict=True))
    fewest_first = sorted((missing_in(error) for error in errors if missing_in(error)), key=len)
    raise kind(reasons, fewest_first[0] if fewest_first else ())


def listed_experiments(member: Member, rows: Sequence[Row], request: Request) -> dict[str, Period]:
    """Those that `cover` could give, by the catalog alone. Empty if the member is no candidate."""
    listed = [own for own in by_grid(rows).values() if not _lacking(member, own, request)]
    return {name: period for own in listed for name, period in _experiments(member, own, request).items()}


def first_queries(member: Member, rows: Sequence[Row], request: Request) -> list[HeaderQuery]:
    """The files that `cover` opens if all is as the catalog says. None is opened here."""
    queries: list[HeaderQuery] = []

    def note(query: HeaderQuery) -> Inspection:
        queries.append(query)
        return [], {}

    if own := next((own for own in by_grid(rows).values() if not _lacking(member, own, request)), None):
        with suppress(InputError):  # `cover` will meet it too
            _opened(member, own, request, note)
    return queries


def _experiments(member: Member, rows: Sequence[Row], request: Request) -> dict[str, Period]:
    """In a recipe with the scenarios of several eras, each member runs its own."""
    listed = {row.experiment for row in rows}
    own = {
        name: period for name, period in request.experiments.items() if member.could_run(name) or name.lower() in listed
    }
    return own if any(map(is_scenario, own)) else dict(request.experiments)


def _wanted(member: Member, rows: Sequence[Row], request: Request) -> list[tuple[str, str, Period]]:
    """The label, the experiment and the period of each stretch of days."""
    wanted = [(name, name, period) for name, period in _experiments(member, rows, request).items()]
    if request.reference:
        wanted.append(("the reference period", request.baseline, request.reference))
    return wanted


def _lacking(member: Member, rows: Sequence[Row], request: Request) -> dict[str, list[str]]:
    """By experiment, the channels that have no row."""
    lacking = {}
    for name in dict.fromkeys(experiment for _, experiment, _ in _wanted(member, rows, request)):
        listed = {row.variable for row in rows if row.experiment == name.lower()}
        if absent := [channel for channel in request.channels if listed.isdisjoint(variable_names(channel))]:
            lacking[name] = absent
    return lacking


def _opened(
    member: Member, rows: Sequence[Row], request: Request, read: Callable[[HeaderQuery], Inspection]
) -> Coverage:
    """With the files that are listed for the wanted days, and no days yet."""
    wanted, experiment_files = _wanted(member, rows, request), {}
    for name in dict.fromkeys([*(experiment for _, experiment, _ in wanted), "historical"]):
        experiment_files[name] = ExperimentFiles(
            rows=[row for row in rows if row.experiment == name.lower()],
            channels=request.channels,
            corrections=request.corrections,
            mix_versions=request.mix_versions,
            inspect=read,
        )
    coverage = Coverage(member, request, experiment_files)
    for _, experiment, period in wanted:
        for side in coverage.sides(experiment):
            side.open([period.widened(1) if request.reach else period])
    return coverage


def _inspect(query: HeaderQuery) -> Inspection:
    return inspect(*query)


def _on_one_grid(member: Member, rows: Sequence[Row], request: Request) -> Coverage:
    if lacking := _lacking(member, rows, request):
        grid_label = rows[0].grid_label if rows else ""
        raise NotListedError(
            "; ".join(f"{name} has no daily {', '.join(channels)}" for name, channels in lacking.items()),
            [Missing(name, channel, grid_label) for name, channels in lacking.items() for channel in channels],
        )
    coverage = _opened(member, rows, request, request.header_cache.inspect if request.header_cache else _inspect)
    coverage.calendar, experiment_files = _calendar(coverage), coverage.experiment_files
    for label, experiment, period in _wanted(member, rows, request):
        days = _days(coverage, label, experiment, period)
        if label == experiment:
            coverage.days[experiment] = days
        else:
            coverage.reference_days = days
        if not coverage.out_of_reach:
            splices = coverage.splices(experiment, coverage.file_slices(experiment, days))
            coverage.notes += [f"{label}: {line}" for line in splices]
            coverage.notes += [
                line for line in overlaps(experiment_files[experiment].origins, days) if line not in coverage.notes
            ]
    coverage.calendar = _calendar(coverage)
    return coverage


def _calendar(coverage: Coverage) -> str:
    if headers := [header for held in coverage.experiment_files.values() for header in held.origins]:
        return common_calendar(headers)
    # Rows state no calendar. Guess one that asks for no day which a run may rightly lack.
    ends = " ".join(str(row.dates.end) for held in coverage.experiment_files.values() for row in held.rows if row.dates)
    return "360_day" if re.search(r"(12|11)30\b", ends) and not re.search(r"31\b", ends) else "noleap"


def _days(coverage: Coverage, label: str, experiment: str, period: Period) -> np.ndarray:
    request, calendar = coverage.request, coverage.calendar
    expected = period.days(calendar, request.months)
    if not len(expected):
        raise InputError(f"{label}: {period} has no day in the chosen months")
    if len(days := coverage.complete(experiment, expected)) < len(expected):
        for side in coverage.sides(experiment):
            side.open(None)  # the catalog's dates may be wrong
        days = coverage.complete(experiment, expected)
    if len(days) == len(expected):
        return days
    problems: dict[str, list[str]] = {}
    to_fetch: list[Missing] = []
    for channel in request.channels:
        missing = expected[~coverage.holds(experiment, channel, expected)]
        if len(missing) and not (len(days) and _only_short(coverage, experiment, channel, expected, missing)):
            problems.setdefault(describe_days(missing, calendar), []).append(channel)
            to_fetch += coverage.files_for(experiment, channel, missing)
    if problems:
        lacks = "; ".join(f"{dates} of {', '.join(channels)}" for dates, channels in problems.items())
        raise MissingFilesError(f"{label} lacks {lacks}", to_fetch)
    if label != experiment and set(month_of(days)) != set(month_of(expected)):
        raise InputError(f"{label} lacks whole calendar months: it has only {describe_days(days, calendar)}")
    coverage.notes.append(f"{label} is short: {iso(days[0])} to {iso(days[-1])}, where {period} was asked for")
    return days


def _only_short(coverage: Coverage, experiment: str, channel: str, expected: np.ndarray, missing: np.ndarray) -> bool:
    """Whether the run merely starts late or ends early, by at most 13 months, and has no hole."""
    years = Period.of_years(year_of(int(expected[0])), year_of(int(expected[-1])))
    around = years.widened(2).days(coverage.calendar, coverage.request.months)
    held = to_ordinals(around[coverage.holds(experiment, channel, around)], coverage.calendar)
    gaps, wanted = (to_ordinals(days, coverage.calendar) for days in (missing, expected))
    first, last = np.setdiff1d(wanted, gaps)[[0, -1]]
    late, early = gaps[0] < first, gaps[-1] > last
    hole = ((gaps > first) & (gaps < last)).any() or (late and held[0] < first) or (early and held[-1] > last)
    return not hole and first - wanted[0] <= SHORT_RUN and wanted[-1] - last <= SHORT_RUN
