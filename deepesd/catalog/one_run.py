"""A catalog as the source of one run: a reanalysis, observations, or a model run across its experiments."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from deepesd.catalog.members import Member, Row, by_member, choices
from deepesd.errors import InputError
from deepesd.experiments import SCENARIO_START, is_past, is_scenario
from deepesd.read.header import Header
from deepesd.read.series import days_held


def one_run(found: pd.DataFrame, catalog: str) -> tuple[Member, dict[str, list[Row]]]:
    """The member that the rows belong to, and its rows by experiment: one, or the historical run and a scenario."""
    members = by_member(found)
    listed_runs = {(member, row.experiment) for member, rows in members.items() for row in rows}
    runs = sorted(listed_runs, key=lambda run: (run[0], not is_past(run[1]), run[1]))
    names = [name for _, name in runs]
    continued = len(members) == 1 and len(names) == 2 and is_past(names[0]) and is_scenario(names[1])
    if len(runs) != 1 and not continued:
        listed = ", ".join(f"{member.id} {name}".strip() for member, name in runs[:5])
        raise InputError(
            f"{catalog}: `select` leaves {len(runs)} runs, and not one, or one with its historical run: {listed}"
        )
    member = runs[0][0]
    return member, {name: [row for row in members[member] if row.experiment == name] for name in names}


def describe_run(member: Member, experiments: Sequence[str]) -> str | None:
    """Such as `MPI-ESM1-2-LR r1i1p1f1 (historical, ssp585)`. None if it is no model run."""
    if not member.source_id or not any(
        name == "evaluation" or is_past(name) or is_scenario(name) for name in experiments
    ):
        return None
    return f"{member.id.replace('_', ' ')} ({', '.join(experiments)})"


def run_headers(
    found: pd.DataFrame, catalog: str, names: Sequence[str], read: Callable[[list[Row]], list[Header]]
) -> list[Header]:
    """The headers that give these variables. `read` opens some rows."""
    member, experiments = one_run(found, catalog)
    sides = []
    for experiment, rows in experiments.items():
        if lacking := [name for name in names if not choices(rows, name)]:
            raise InputError(f"{catalog} lists no daily {lacking[0]} under this `select`, {experiment}".rstrip(", "))
        sides.append(read([row for name in names for row in choices(rows, name)[0]]))
    if len(sides) == 1:
        return sides[0]
    (past, future), start = sides, SCENARIO_START[member.era]
    return [*_without(past, future, lambda days: days >= start), *_without(future, past, lambda days: days < start)]


def _without(
    headers: list[Header], others: list[Header], is_theirs: Callable[[np.ndarray], np.ndarray]
) -> list[Header]:
    """Where both experiments hold a day, the protocol's boundary decides, so that predictors and targets agree."""
    kept_headers = []
    for header in headers:
        days = header.time.days
        kept = ~(is_theirs(days) & np.isin(days, days_held(others, next(iter(header.levels)))))
        if kept.any():
            kept_headers.append(
                replace(header, time=replace(header.time, days=days[kept], records=header.time.records[kept]))
            )
    return kept_headers
