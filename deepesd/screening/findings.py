"""What a check has found in an input, why that may be, and what to do about it."""

import logging
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from deepesd.days import iso
from deepesd.errors import InputError
from deepesd.storage import digest

log = logging.getLogger(__name__)

REANALYSIS = "the reanalysis"
FAULT = 1.4  # the score from which a departure cannot be climate
_FETCH = "Fetch the file again, and look up its errata"
_MEND_OR_EXCLUDE = "Mend its values, or leave a station out with target.exclude"
# For each kind, the likely cause and the way out.
KINDS = {
    "dead": ("Such days hold no weather, and come from a failed run or conversion", _FETCH),
    "wild": ("Fill values or zeros may have been averaged in", _FETCH),
    "step": (
        "A part may have other units, another level, a wrong scale factor or another order of cells",
        f"{_FETCH}; false units can be stated with `units`",
    ),
    "bias": ("It may be another level or quantity than its label says", _FETCH),
    "unrelated": (
        "The variables may come from different versions or runs, or be dated differently",
        "Fetch them all in one version; a variable that is dated wrongly can be moved with `shift`",
    ),
    "season": ("Its calendar or the origin of its time axis may be wrong", "Mend the time axis's attributes"),
    "filled": ("The day before stands in for each", "Fetch those days, if they exist"),
    "dates": ("Its calendar or the origin of its time axis may be wrong", "Mend the time axis, or rename the file"),
    "grid": (
        "The difference between the cells would pass as climate change",
        "Fetch all of the member's files in one version and on one grid",
    ),
    "snapshot": ("One hour of the day is not the day's mean", "Fetch daily means, or at least four hours of each day"),
    "mixed": (
        "They are different datasets",
        "Choose one with `select`, or name the catalog's column for the model with `columns`",
    ),
    "parent": ("Such labels are sometimes false", "ensemble.parents says which of a member's own runs is its past"),
    "stuck": ("An instrument may have stuck, or a gap been filled with one value", _MEND_OR_EXCLUDE),
    "copied": ("One month may have been entered twice", _MEND_OR_EXCLUDE),
    "outlier": ("It may be a slip of a digit or a sign", _MEND_OR_EXCLUDE),
    "dry": ("Missing days may have been entered as zero", _MEND_OR_EXCLUDE),
    "break": ("Its units may have changed, or the station may have moved", _MEND_OR_EXCLUDE),
}
_MOST_SHOWN = 10


@dataclass(frozen=True, kw_only=True)
class Finding:
    """Something in an input that cannot be climate (a fault), or that is only suspect."""

    kind: str
    subject: str  # a member, the reanalysis or a site
    variable: str
    experiment: str = ""
    file: str  # its name
    first: int  # the days that it concerns
    last: int
    what: str  # what the variable does, with the size
    score: float = 1  # how far it goes, where 1 is the threshold for a finding
    is_fault: bool = False
    is_accepted: bool = False  # the recipe lists it under `accept`
    # The series around it, for a plot
    days: list[int] = field(default_factory=list)
    values: list[float] = field(default_factory=list)
    label: str = ""

    @property
    def id(self) -> str:
        """What `accept` calls it. It stays the same when files move, and changes when other days are hit."""
        return f"{self.kind}-{self.variable}-{digest(self.subject, self.experiment, self.first, self.last)[:6]}"

    @property
    def summary(self) -> str:
        dates = f"on {iso(self.first)}" if self.first == self.last else f"from {iso(self.first)} to {iso(self.last)}"
        whose = f"{self.subject}: " if self.subject else ""
        return f"{whose}{self.variable} in {self.file}, {dates}, {self.what}"

    def __str__(self) -> str:
        cause, way_out = KINDS[self.kind]
        return f"{self.summary}. {cause}. {way_out}. If it is sound, add {self.id} to the recipe's `accept`"


def with_plot(days: np.ndarray, values: np.ndarray, label: str) -> dict[str, Any]:
    """Give a finding's fields for a series. Five digits keep a stored finding small."""
    known = np.isfinite(values)
    return {"days": days[known].tolist(), "values": [float(f"{each:.5g}") for each in values[known]], "label": label}


class FaultError(InputError):
    """Inputs hold what cannot be climate."""

    @property
    def faults(self) -> list[Finding]:
        return self.args[0]

    def __str__(self) -> str:
        return "\n  ".join(_some(self.faults))


def accepting(findings: Iterable[Finding], ids: Collection[str]) -> list[Finding]:
    """Mark the findings that the user has looked at."""
    return [replace(finding, is_accepted=finding.id in ids) for finding in findings]


def refuse_faults(findings: Iterable[Finding]) -> None:
    """Raise an error for the faults that the user has not accepted."""
    if faults := [finding for finding in findings if finding.is_fault and not finding.is_accepted]:
        raise FaultError(faults)


def suspects(findings: Iterable[Finding]) -> list[str]:
    """Put into words what is only suspect, unless the user has accepted it."""
    return _some([finding for finding in findings if not finding.is_fault and not finding.is_accepted])


def warn_of_suspects(findings: Iterable[Finding]) -> None:
    for line in suspects(findings):
        log.warning("%s", line)


def _some(findings: list[Finding]) -> list[str]:
    lines = [str(finding) for finding in findings[:_MOST_SHOWN]]
    if more := findings[_MOST_SHOWN:]:
        subjects = ", ".join(dict.fromkeys(finding.subject for finding in more))
        lines.append(f"{subjects}: {len(more)} more findings, with the ids {', '.join(each.id for each in more)}")
    return lines


def recorded(findings: Iterable[Finding]) -> str:
    """Put findings into words for a file's attribute."""
    lines = (f"{each.id}{' (accepted)' if each.is_accepted else ''}: {each.summary}" for each in findings)
    return "; ".join(dict.fromkeys(lines)) or "none"
