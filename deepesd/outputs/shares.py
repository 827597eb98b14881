"""A shard's share of the work, from the recipe and the catalogs alone.

No file is opened for it, so all shards cut the work alike, whatever each then finds in its own members.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from deepesd.catalog.coverage import listed_experiments
from deepesd.catalog.members import Member
from deepesd.days import Period, distinct, month_count_of
from deepesd.inputs.gcm import Listing
from deepesd.publish.names import file_spans


@dataclass(frozen=True)
class Share:
    spans: dict[tuple[Member, str], list[Period]]  # of a member's experiment; each holds the days of one file
    elsewhere: frozenset[Member]  # those that are wholly in other shards

    def holds(self, member: Member, experiment: str, days: np.ndarray) -> bool:
        """Whether the files of these days are its own."""
        return any(span.contains(days).any() for span in self.spans.get((member, experiment), ()))

    def part_of(self, listing: Listing) -> Listing:
        """Its own members, and those that the catalogs list too little of, for which no file is opened."""
        return replace(
            listing, rows={member: rows for member, rows in listing.rows.items() if member not in self.elsewhere}
        )


def share_of(listings: Sequence[Listing], shard: tuple[int, int]) -> Share:
    """Equal runs of months, in order of member and time, so that a member's files mostly stay together."""
    index, count = shard
    months = sorted({month for listing in listings for month in listing.request.months})
    runs: dict[Member, dict[str, Period]] = {}
    for listing in listings:
        for member, rows in listing.rows.items():
            runs.setdefault(member, {}).update(listed_experiments(member, rows, listing.request))
    cuts = {period: _spans(period, months) for period in {p for periods in runs.values() for p in periods.values()}}
    files = [
        (member, experiment, span, length)
        for member in sorted(runs)
        for experiment, period in runs[member].items()
        for span, length in cuts[period].items()
    ]
    total, before = sum(length for *_, length in files), 0
    spans: dict[tuple[Member, str], list[Period]] = {}
    for member, experiment, span, length in files:
        if (2 * before + length) * count // (2 * total) == index - 1:  # its middle decides
            spans.setdefault((member, experiment), []).append(span)
        before += length
    with_files = {member for member, *_ in files}
    return Share(spans, elsewhere=frozenset(with_files - {member for member, _ in spans}))


def _spans(period: Period, months: Sequence[int]) -> dict[Period, int]:
    """Each file's days in any calendar, with the number of its months."""
    days = distinct(period.days("all_leap", months), period.days("360_day", months))
    return {Period.spanning(days[span]): len(distinct(month_count_of(days[span]))) for span in file_spans(days)}
