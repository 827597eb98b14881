"""What needs a user's attention: each concern that a check can raise, how serious it is, and what to do next."""

from collections.abc import Iterable
from dataclasses import dataclass

SEVERITIES = ("error", "warning", "note")
KINDS = ("files", "input", "skill", "calibration", "change", "range")


@dataclass(frozen=True, kw_only=True)
class Attention:
    """One thing that needs attention. `variable` and `member` are None where it concerns several."""

    kind: str
    severity: str
    variable: str | None = None
    member: str | None = None
    message: str
    next_step: str

    def __str__(self) -> str:
        return f"{self.message} {self.next_step}"


_COMPARE = "Try other predictors or settings with `deepesd compare`."
_CALIBRATE = "Set `periods.folds`, and give the model `sampling: weather` and `calibration: full`."
_JOIN = "Use one model of all the temperatures, with a `constraint`, `sampling: weather` and `calibration: full`."
_CONCERNS = {
    "failed member": ("files", "error", "Mend the cause, and run the same command again."),
    "faulty file": ("files", "error", "Run `deepesd verify` for the whole list."),
    "left out": ("files", "warning", "Mend what is named, and make the report again."),
    "file notes": ("files", "note", "Read them with `deepesd verify`."),
    "input fault": ("input", "error", "Mend or replace the file. The report plots the days concerned."),
    "suspect input": (
        "input",
        "warning",
        "See its plot in the report. Then mend it, leave a station out with `target.exclude`, or `accept` its id.",
    ),
    "misread": ("input", "warning", "`deepesd plan` shows how they were read."),
    "unlike reanalysis": ("input", "warning", "Drop that predictor, or leave that run out with `ensemble.select`."),
    "uneven periods": ("input", "warning", "Choose `ensemble.experiments` that all runs cover in whole years."),
    "no skill": ("skill", "warning", "Check the predictors, and that their days line up with the observed ones."),
    "worse than benchmark": ("skill", "warning", f"{_COMPARE} Or use `architecture: glm4`."),
    "worse than QDM": ("skill", "warning", f"{_CALIBRATE} If QDM still wins, use QDM."),
    "biased": ("skill", "warning", "Look for a break or a trend in the observations, and train on more years."),
    "historical bias": ("skill", "warning", "Look at that run's predictors in the report, and check `harmonization`."),
    "local bias": ("skill", "warning", "Add predictors that describe their weather, or tell those sites' users."),
    "unknown bias": ("skill", "note", "Let the historical experiment share years with the observations."),
    "training": ("skill", "warning", "See the loss curves in the validation report."),
    "seen test": ("skill", "warning", "Choose a `periods.test` outside the model's training period."),
    "short test": ("skill", "note", "Lengthen `periods.test`, or set `periods.folds`."),
    "uncalibrated": ("calibration", "warning", _CALIBRATE),
    "miscalibrated": (
        "calibration",
        "warning",
        "Use `calibration: full` and more folds or years, or tell the files' users.",
    ),
    "temperatures": ("calibration", "warning", _JOIN),
    "departure": (
        "change",
        "warning",
        "Set `signal: quantile-delta`. If it is set, see whether terrain explains the gap.",
    ),
    "unchecked change": ("change", "note", "Add the GCM's own variable to the catalogs."),
    "untested signal": ("change", "note", "Run `deepesd perfect-model`."),
    "no baseline": ("change", "warning", "Add the historical run to `ensemble.experiments`."),
    "few GCMs": (
        "change",
        "note",
        "Add GCMs to the catalogs, or name them in `ensemble.select` and run `deepesd fetch`.",
    ),
    "short period": ("change", "note", "Downscale periods of twenty years or more."),
    "extrapolation": ("range", "warning", "Drop that predictor. For warmth or moisture, set `signal: quantile-delta`."),
}


def concern(name: str, message: str, *, variable: str | None = None, member: str | None = None) -> Attention:
    """Raise one of the concerns in the table. The message says what was found, with its figures."""
    kind, severity, next_step = _CONCERNS[name]
    message = message if message.endswith(".") else f"{message}."
    return Attention(
        kind=kind, severity=severity, variable=variable, member=member, message=message, next_step=next_step
    )


def most_serious_first(items: Iterable[Attention]) -> list[Attention]:
    return sorted(dict.fromkeys(items), key=lambda item: (SEVERITIES.index(item.severity), KINDS.index(item.kind)))
