"""Find which of a member's files gives each requested day of each predictor, or why none does."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from pathlib import Path

import numpy as np

from deepesd.catalog.corrections import FileCorrection
from deepesd.catalog.experiment_files import ExperimentFiles
from deepesd.catalog.header_cache import HeaderCache, HeaderQuery, Inspection
from deepesd.catalog.members import Member, Row, by_grid, telling_columns, variable_names
from deepesd.catalog.missing import Missing, MissingFilesError, NotListedError, missing_in
from deepesd.catalog.scan import VARIANT, stated_institution
from deepesd.days import (
    MOST_MISSING_DAYS,
    SHORT_RUN,
    Period,
    describe_days,
    distinct,
    is_among,
    iso,
    month_of,
    runs_of,
    to_ordinals,
    year_of,
)
from deepesd.errors import InputError
from deepesd.experiments import EMISSION_DRIVEN_HISTORICAL, SCENARIO_START, is_past, is_scenario, past_of
from deepesd.read.field import Field, regridder_for
from deepesd.read.header import Header, inspect
from deepesd.read.series import FileSlice, assign, common_calendar, fillable, overlaps
from deepesd.regrid.grid import Grid
from deepesd.screening.findings import Finding
from deepesd.screening.headers import contradicts_its_name, header_findings, in_file


@dataclass(frozen=True, kw_only=True)
class Request:
    channels: tuple[str, ...]
    experiments: Mapping[str, Period]
    reference: Period | None  # None where nothing is harmonized
    months: tuple[int, ...]
    reach: int = 0  # days of context either side
    corrections: Sequence[FileCorrection] = ()
    mix_versions: bool = False
    max_missing_days: int = 0
    parents: Mapping[str, str] = field(default_factory=dict)
    # The run that the scenarios continue, and that the reference period is taken from. `cover` settles it.
    baseline: str = "historical"
    header_cache: HeaderCache | None = None

    @property
    def inspect(self) -> Callable[[HeaderQuery], Inspection]:
        return self.header_cache.inspect if self.header_cache else _inspect


@dataclass
class Coverage:
    member: Member
    request: Request
    experiment_files: dict[str, ExperimentFiles]
    calendar: str = "standard"
    days: dict[str, np.ndarray] = field(default_factory=dict)
    reference_days: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    notes: list[str] = field(default_factory=list)
    past_variant: str = ""  # where the past is another member's, as the scenarios' files say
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
        if experiment == self.request.baseline:
            names = [experiment, *scenarios[:1]]
        elif experiment in scenarios:
            names = [self.request.baseline, experiment]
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

    def fill(self, experiment: str, channel: str, days: np.ndarray) -> None:
        """Fill the gaps in these days that are short enough, or that are a run's leap days."""
        for side in self.sides(experiment):
            side.fill(channel, days[~self.holds(experiment, channel, days)], self.request.max_missing_days)
        self._assigned.clear()

    def used_slices(self) -> dict[str, list[FileSlice]]:
        """List what each experiment takes from its files. The past comes first, with the reference period."""
        past = self.request.baseline
        used = {past: self.file_slices(past, self.reference_days)}
        for experiment, days in self.days.items():
            used[experiment] = used.get(experiment, []) + self.file_slices(experiment, days)
        return {experiment: file_slices for experiment, file_slices in used.items() if file_slices}

    @cached_property
    def findings(self) -> list[Finding]:
        """What the headers and the catalog tell against this member."""
        if self.out_of_reach:
            return []
        used = self.used_slices()
        of_headers = header_findings(self.member.id, used, unlike=["variant"] if self.past_variant else [])
        return [*of_headers, *_of_the_catalog(self, used), *_of_the_parents(self, used)]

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


def _of_the_catalog(coverage: Coverage, used: Mapping[str, list[FileSlice]]) -> Iterator[Finding]:
    """Find datasets that became one member, as we do not know the column that tells them apart."""
    rows = [row for files in coverage.experiment_files.values() for row in files.rows]
    for column in telling_columns(rows):
        cells = {each.header: dict(coverage.origin(each.header).others).get(column) for each in chain(*used.values())}
        taken = list(dict.fromkeys(filter(None, cells.values())))
        listed = sorted({value for row in rows for name, value in row.others if name == column})
        what = f"is one of several that the catalog's column `{column}` tells apart ({', '.join(listed)})"
        what += f", and the member is made of {' and '.join(taken)}"
        yield in_file("mixed", coverage.member.id, next(iter(used)), next(iter(cells)), what, is_fault=len(taken) > 1)


def _of_the_parents(coverage: Coverage, used: Mapping[str, list[FileSlice]]) -> Iterator[Finding]:
    """Find scenarios that say that they continue another run than the member's own past."""
    member, past = coverage.member, coverage.request.baseline
    for experiment in (name for name in used if past in used and name not in (past, *coverage.request.parents)):
        for header in list(coverage.experiment_files[experiment].origins)[:1]:
            parent, variant = stated_parent(member, header)
            if parent and (parent.lower(), variant) != (past.lower(), member.member_id):
                joined = f"{past} {coverage.past_variant or member.member_id}"
                what = f"names {parent} {variant} as its parent, and is joined to {joined}"
                yield in_file("parent", member.id, experiment, header, what, is_fault=False)


def cover(
    member: Member, rows: Sequence[Row], request: Request, others: Mapping[Member, Sequence[Row]] | None = None
) -> Coverage:
    """Find the files of all that is requested of a member, or raise an error that says what it lacks.

    Its past may be that of one of the `others`, if its scenarios say so and no file of that past is to be published.
    """
    request = _with_listed_past(member, rows, request)
    parent, variant = _parent_to_follow(member, rows, request)
    if parent and (parent.lower(), variant) != (request.baseline.lower(), member.member_id):
        its_rows = rows if variant == member.member_id else (others or {}).get(replace(member, member_id=variant), ())
        joined = [row for row in its_rows if row.experiment == parent.lower()]
        joined += [row for row in rows if not is_past(row.experiment)]
        with suppress(InputError):  # the member's own past then serves, with a finding
            coverage = _on_best_grid(member, joined, replace(request, baseline=parent))
            coverage.past_variant = variant if variant != member.member_id else ""
            return coverage
    return _on_best_grid(member, rows, request)


def _with_listed_past(member: Member, rows: Sequence[Row], request: Request) -> Request:
    """Choose the past by the recipe and the catalog alone."""
    listed = {row.experiment for row in rows}
    return replace(request, baseline=past_of(_experiments(member, rows, request), request.parents, listed))


def _parent_to_follow(member: Member, rows: Sequence[Row], request: Request) -> tuple[str, str]:
    """Ask a file of the first scenario for its parent, unless the recipe leaves no choice."""
    experiments = _experiments(member, rows, request)
    if not request.reference or request.baseline in experiments or experiments.keys() & request.parents.keys():
        return "", ""
    name, period = next(iter(experiments.items()))
    variables = variable_names(request.channels[0])
    its_rows = [row for row in rows if row.experiment == name.lower() and row.variable in variables]
    files = ExperimentFiles(its_rows, request.channels, request.corrections, False, request.inspect)
    with suppress(InputError):
        files.open([period])
    return next((stated_parent(member, header) for header in files.origins), ("", ""))


def stated_parent(member: Member, header: Header) -> tuple[str, str]:
    """Give the experiment and variant that a file continues, if it names a historical run at all."""
    experiment, variant = header.parent
    if member.emission_driven and experiment == EMISSION_DRIVEN_HISTORICAL:
        experiment = "historical"  # as the catalog calls it
    return (experiment if is_past(experiment) else ""), variant if VARIANT.fullmatch(variant) else member.member_id


def _grids(rows: Sequence[Row], request: Request) -> dict[str, list[Row]]:
    names = {name.lower() for name in (*request.experiments, request.baseline)}
    return by_grid([row for row in rows if row.experiment in names])


def _on_best_grid(member: Member, rows: Sequence[Row], request: Request) -> Coverage:
    """Take the first grid on which the member has everything."""
    grids = _grids(rows, request)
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
    request = _with_listed_past(member, rows, replace(request, reference=None))  # only its files may tell that past
    listed = [own for own in _grids(rows, request).values() if not _lacking(member, own, request)]
    return {name: period for own in listed for name, period in _experiments(member, own, request).items()}


def first_queries(member: Member, rows: Sequence[Row], request: Request) -> list[HeaderQuery]:
    """The files that `cover` opens if all is as the catalog says. None is opened here."""
    queries: list[HeaderQuery] = []

    def note(query: HeaderQuery) -> Inspection:
        queries.append(query)
        return [], {}

    request = _with_listed_past(member, rows, request)
    if own := next((own for own in _grids(rows, request).values() if not _lacking(member, own, request)), None):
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
    for name in dict.fromkeys([*(experiment for _, experiment, _ in wanted), request.baseline]):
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
    coverage = _opened(member, rows, request, request.inspect)
    coverage.calendar, experiment_files = _calendar(coverage), coverage.experiment_files
    for label, experiment, period in _wanted(member, rows, request):
        days = days_covered(coverage, label, experiment, period)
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


def days_covered(coverage: Coverage, label: str, experiment: str, period: Period) -> np.ndarray:
    """List the days of a period that have every channel. A hole is an error, which calls the period `label`."""
    request, calendar = coverage.request, coverage.calendar
    expected = period.days(calendar, request.months)
    if not len(expected):
        raise InputError(f"{label}: {period} has no day in the chosen months")
    if len(days := coverage.complete(experiment, expected)) < len(expected):
        for side in coverage.sides(experiment):
            side.open(None)  # the catalog's dates may be wrong
        days = coverage.complete(experiment, expected)
    for channel in request.channels if len(days) < len(expected) else ():
        if len(_holes(coverage, experiment, channel, expected)):
            coverage.fill(experiment, channel, expected)
            days = coverage.complete(experiment, expected)
    if len(days) == len(expected):
        return days
    ways_out: list[str] = []
    problems: dict[str, list[str]] = {}
    to_fetch: list[Missing] = []
    for channel in request.channels:
        if len(missing := _holes(coverage, experiment, channel, expected)):
            ways_out += _ways_out(coverage, experiment, channel, missing)
            problems.setdefault(describe_days(missing, calendar), []).append(channel)
            to_fetch += coverage.files_for(experiment, channel, missing)
    if problems:
        lacks = "; ".join(f"{dates} of {', '.join(channels)}" for dates, channels in problems.items())
        raise MissingFilesError(". ".join([f"{label} lacks {lacks}", *dict.fromkeys(ways_out)]), to_fetch)
    if label != experiment and set(month_of(days)) != set(month_of(expected)):
        raise InputError(f"{label} lacks whole calendar months: it has only {describe_days(days, calendar)}")
    coverage.notes.append(f"{label} is short: {iso(days[0])} to {iso(days[-1])}, where {period} was asked for")
    return days


def _holes(coverage: Coverage, experiment: str, channel: str, expected: np.ndarray) -> np.ndarray:
    """List the days that a channel lacks, unless the run is only short."""
    missing = expected[~coverage.holds(experiment, channel, expected)]
    has_days = len(missing) and len(coverage.complete(experiment, expected))
    return missing[:0] if has_days and _only_short(coverage, experiment, channel, expected, missing) else missing


def _ways_out(coverage: Coverage, experiment: str, channel: str, missing: np.ndarray) -> Iterator[str]:
    """Say where missing days are, or which key does without them. Each piece of advice is tried first."""
    sides = coverage.sides(experiment)
    for side in (side for side in sides if not side.mix_versions and len({row.version for row in side.rows}) > 1):
        if (mixed := side.with_all_versions()).holds(channel, missing).all():
            holders = [row for header, row in mixed.origins.items() if is_among(missing, header.time.days).any()]
            versions = ", ".join(sorted({row.version for row in holders if row.variable in variable_names(channel)}))
            yield f"An older version ({versions}) has them: fetch the rest of the newest, or set ensemble.mix_versions"
    headers = [header for side in sides for header in side.origins if channel in header.levels]
    yield from [f"{Path(h.asset.location).name} {how}" for h in headers if (how := contradicts_its_name(h))][:1]
    gaps = runs_of(to_ordinals(missing, coverage.calendar) - np.arange(len(missing)))
    longest = max(gap.stop - gap.start for gap in gaps)
    filled = [day for header in fillable(missing, headers, channel, longest).values() for day in header.time.filled]
    if longest <= MOST_MISSING_DAYS and np.isin(missing, filled).all():
        yield f"If they do not exist, `ensemble.max_missing_days: {longest}` lets the day before stand in"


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
