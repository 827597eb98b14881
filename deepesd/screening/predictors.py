"""Run every check on the predictors of one member, or of the reanalysis."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from deepesd.regrid.grid import Grid
from deepesd.screening.bad_days import constant_days, repeated_days, wild_cells, wild_days
from deepesd.screening.climate import Climate, DailyChanges, Relations, bias, monthly_cycle, seasons, unrelated
from deepesd.screening.figures import RunFigures
from deepesd.screening.findings import Finding
from deepesd.screening.steps import steps


def screen_run(
    past: Sequence[RunFigures], future: Sequence[RunFigures], grid: Grid, climate: Climate
) -> tuple[list[Finding], Relations]:
    """Check each channel's past and one future that continues it, if there is one.

    Returns each check's strongest case, also where its score is under 1, and the relations between the channels.
    """
    runs = [before.continued_by(after) for before, after in zip(past, future, strict=True)] if future else past
    cases: list[Finding] = []
    parts: dict[str, list[RunFigures]] = {}
    is_tiled = _is_tiled(runs, grid)
    for run in runs:
        if repeated := repeated_days(run, grid):
            cases.append(replace(repeated[0], is_fault=False) if is_tiled else repeated[0])
        kept = run.where(~repeated[1]) if repeated and not is_tiled else run
        sound = [_without_bad_days(kept.where(kept.experiments == name), grid, cases) for name in _experiments(run)]
        cases += steps(sound[0].continued_by(sound[-1]))
        expected = climate.cycles.get(run.channel)
        for name, part in zip(_experiments(run), sound, strict=True):
            parts.setdefault(name, []).append(part)
            if len(part.days):
                cycle = monthly_cycle(sound[0]) if expected is None else expected
                cases += seasons(part, cycle, float(grid.points()[0].mean()), from_reanalysis=expected is not None)
        if expected is not None and len(sound[0].days):
            cases += bias(sound[0], expected)
    changes = [DailyChanges.of(channels) for channels in parts.values()]
    own_relations = changes[0].relations()
    for each in changes:
        against = [*unrelated(each, climate.relations), *unrelated(each, own_relations)]
        cases += sorted(against, key=lambda case: -case.score)[:1]
    return cases, own_relations


def _experiments(run: RunFigures) -> list[str]:
    return list(dict.fromkeys(run.experiments[[0, -1]].tolist()))


def _is_tiled(runs: Sequence[RunFigures], grid: Grid) -> bool:
    """Say whether all channels repeat half an experiment together. That is made on purpose, and each day is weather."""
    for run in runs:
        repeated = repeated_days(run, grid)
        if not repeated or max(np.mean(repeated[1][run.experiments == name]) for name in _experiments(run)) < 0.45:
            return False
    return len(runs) > 1


def _without_bad_days(run: RunFigures, grid: Grid, cases: list[Finding]) -> RunFigures:
    """Add the constant and the wild days to the cases, and leave them out, so that they raise no further alarm."""
    for check in (constant_days, wild_cells, wild_days):
        if len(run.days) > 1 and (bad := check(run, grid)):
            cases.append(bad[0])
            if bad[0].score >= 1:
                run = run.where(~bad[1])
    return run
