"""Files that no catalog lists, as one run: whose they are, and which days they hold."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from deepesd.catalog.coverage import Coverage, Request, days_covered
from deepesd.catalog.experiment_files import ExperimentFiles
from deepesd.catalog.members import Member, Row, by_member
from deepesd.catalog.scan import rows_of_file
from deepesd.catalog.table import table_of_rows
from deepesd.days import SHORT_RUN, Period, describe_days, distinct, in_months, is_among
from deepesd.errors import InputError
from deepesd.experiments import SCENARIO_START, is_past
from deepesd.read.header import Header, inspect
from deepesd.read.series import assets_of, common_calendar, days_held, find_headers, overlaps
from deepesd.read.store import Asset

_NO_ROW = Row(path="", experiment="", variable="", table="", grid_label="", version="", institution="", dates=None)


@dataclass(frozen=True, kw_only=True)
class PlainRun:
    """The files to downscale, and those of the same run's past. What nothing names has an empty name."""

    member: Member
    experiments: dict[str, list[Asset]]
    past: str  # the experiment that holds the reference period
    past_variant: str  # where the past is another member's
    wanted: list[Asset]  # the files whose days are to be downscaled
    units: Mapping[str, str] = field(default_factory=dict)  # by variable, where the files do not tell

    @classmethod
    def of(
        cls,
        files: Sequence[str],
        reference: Sequence[str],
        *,
        member: str | None,
        experiment: str | None,
    ) -> "PlainRun":
        """Sort the files into experiments. `member` and `experiment` go before what the wanted files say."""
        wanted, of_past = assets_of(files, Asset("")), assets_of(reference, Asset(""))
        named, names = _named_run(wanted)
        named_past, past_names = _named_run(of_past)
        if named.id and named_past.id and replace(named_past, member_id=named.member_id) != named:
            raise InputError(f"the reference files are of {named_past.id}, and cannot correct the biases of {named.id}")
        if experiment is not None and len(set(names.values())) > 1:
            raise InputError(f"the files are of {' and '.join(sorted(set(names.values())))}: leave --experiment out")
        of_asset = {asset: past_names.get(asset.location, "historical") for asset in of_past}
        for asset in wanted:
            of_asset[asset] = experiment or names.get(asset.location) or of_asset.get(asset, "")
        pasts = [of_asset[asset] for asset in of_past] or [name for name in of_asset.values() if is_past(name)]
        past = min(pasts, key=lambda name: not is_past(name), default="historical")
        experiments: dict[str, list[Asset]] = {past: []}
        for asset, name in of_asset.items():
            experiments.setdefault(name, []).append(asset)
        return cls(
            member=_member_called(member) if member else named,
            experiments=experiments,
            past=past,
            past_variant=named_past.member_id if named_past.member_id != named.member_id else "",
            wanted=wanted,
        )

    def cover(self, request: Request, period: Period | None) -> Coverage:
        """Take all the days that the files hold, unless the request gives their experiment a period.

        `period` narrows them too if nothing is corrected. A slow change needs the years around those that are wanted.
        """
        files = {name: self._opened(name, request) for name in self.experiments}
        calendar = common_calendar([header for held in files.values() for header in held.origins])
        request = replace(request, baseline=self.past)
        coverage = Coverage(self.member, request, files, calendar, past_variant=self.past_variant)
        for name in (name for name, assets in self.experiments.items() if assets):
            days = self._held_days(coverage, name)
            span = request.experiments.get(name, None if request.reference else period)
            coverage.days[name] = days[span.contains(days)] if span and span.contains(days).any() else days
        if request.reference:
            coverage.reference_days = days_covered(coverage, "the reference period", self.past, request.reference)
        return coverage

    def wanted_headers(self, coverage: Coverage, experiment: str) -> list[Header]:
        """List an experiment's headers that are to be downscaled."""
        locations = {asset.location for asset in self.wanted}
        return [each for each in coverage.experiment_files[experiment].origins if each.asset.location in locations]

    def _opened(self, experiment: str, request: Request) -> ExperimentFiles:
        by_units: dict[str | None, list[str]] = {}
        for channel in request.channels if self.experiments[experiment] else ():
            by_units.setdefault(self.units.get(channel), []).append(channel)
        headers = []
        for units, channels in by_units.items():
            headers += find_headers([replace(asset, units=units) for asset in self.experiments[experiment]], channels)
        # Without a catalog, nothing says which of two files for one day is the right one.
        if headers and (shared := overlaps(headers, distinct(*(header.time.days for header in headers)))):
            raise InputError(f"{shared[0].partition(';')[0]}. Give the files of one run, with each day once")
        origins = dict.fromkeys(headers, replace(_NO_ROW, experiment=experiment.lower()))
        return ExperimentFiles([], request.channels, (), False, lambda query: inspect(*query), origins)

    def _held_days(self, coverage: Coverage, experiment: str) -> np.ndarray:
        """List an experiment's days, with short gaps filled. A day with only some of the channels is an error."""
        request, calendar, files = coverage.request, coverage.calendar, coverage.experiment_files[experiment]
        first_file = self.experiments[experiment][0].location
        held = distinct(*(days_held(files.origins, channel) for channel in request.channels))
        if not len(held := held[in_months(held, request.months)]):
            raise InputError(f"{first_file} has no day in the model's months, {list(request.months)}")
        spanned = Period.spanning(held).days(calendar, request.months)
        for channel in request.channels:
            coverage.fill(experiment, channel, spanned)
            if len(lacking := held[~coverage.holds(experiment, channel, held)]):
                raise InputError(
                    f"{channel} lacks {describe_days(lacking, calendar)}, which other predictors beside {first_file} "
                    "have. Add its file, or leave theirs out"
                )
        days = spanned[np.logical_or.reduce([files.holds(channel, spanned) for channel in request.channels])]
        if len(absent := spanned[~is_among(spanned, days)]):
            coverage.notes.append(f"the files lack {describe_days(absent, calendar)}")
        # Where a scenario and its past hold the same day, the protocol's boundary says whose it is.
        early = days < SCENARIO_START[self.member.era]
        theirs = np.zeros(len(days), bool)
        for other in (side for side in coverage.sides(experiment) if side is not files):
            theirs |= other.holds(request.channels[0], days) & (~early if experiment == self.past else early)
        if theirs.all() or (experiment != self.past and theirs.sum() > SHORT_RUN):
            raise InputError(
                f"{first_file} and the files of another experiment both hold {describe_days(days[theirs], calendar)}, "
                f"so it cannot be {experiment}. Give another --experiment, or none"
            )
        return days[~theirs]


def _named_run(assets: Sequence[Asset]) -> tuple[Member, dict[str, str]]:
    """Give the member that the files name, and the experiment of each file that names one."""
    rows = [row for asset in assets for row in rows_of_file(asset.location)]
    members = by_member(table_of_rows(rows)) if rows else {Member("", ""): []}
    if len(members) > 1:
        raise InputError(f"the files are of several runs ({', '.join(each.id for each in members)}): give one's")
    [(member, its_rows)] = members.items()
    return member, {row.path: row.experiment for row in its_rows}


def _member_called(name: str) -> Member:
    member = Member.from_id(name)
    return member if member.id == name else Member(name, "")
