"""Score one model's hindcast. The scores are kept in the cache, and serve the result, the table and the report."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

from deepesd import __version__
from deepesd.compute.steps import Step
from deepesd.errors import InputError
from deepesd.evaluate.realizations import REALIZATIONS, RealizationScorer
from deepesd.evaluate.scores import scores
from deepesd.inputs.observations import observed
from deepesd.model.sampling import sample
from deepesd.read.field import Field
from deepesd.storage import atomic, digest
from deepesd.workflows.report.freshness import fingerprint_of
from deepesd.workflows.validate.predict import Hindcast, close_network, has_fingerprint, open_predictions

ByVariable = dict[str, xr.Dataset]
_SCORES_VERSION = 1  # raise it when a score is added or its definition changes


@dataclass(frozen=True, eq=False)
class Scoring:
    hindcast: Hindcast
    truths: dict[str, Field]  # by variable, on the days that are predicted

    @classmethod
    def of(cls, hindcast: Hindcast) -> "Scoring":
        """Reads headers only."""
        metadata, truths = hindcast.model.runner.metadata, {}
        for name in metadata.variables:
            field = observed(hindcast.recipe, name, hindcast.period, metadata.target)
            if not len(shared := np.intersect1d(field.days, hindcast.days)):
                raise InputError(
                    f"{field.location}: {name} is observed on none of the days of {hindcast.period} that "
                    f"{hindcast.name} predicts. Change `periods` or `months`"
                )
            truths[name] = field.during(shared)
        return cls(hindcast, truths)

    @property
    def fingerprint(self) -> str:
        truths = [fingerprint_of(field) for field in self.truths.values()]
        return digest(_SCORES_VERSION, __version__, self.hindcast.fingerprint, truths)

    def kept_as(self, kind: str) -> Path:
        return self.hindcast.recipe.workdir / "cache" / "scores" / kind / f"{self.hindcast.name}.nc"

    @property
    def is_done(self) -> bool:
        kinds = ["deterministic", "realizations"] if self.realizations else ["deterministic"]
        is_scored = all(has_fingerprint(self.kept_as(kind), self.fingerprint) for kind in kinds)
        return is_scored and has_fingerprint(self.hindcast.path, self.hindcast.fingerprint)

    @property
    def size(self) -> int:
        """How many values it predicts."""
        return len(self.hindcast.days) * len(self.hindcast.model.runner.metadata.sites) * len(self.truths)

    @property
    def deterministic(self) -> Step:
        """Writes the validation file, and gives its scores by variable."""
        return Step(key=f"scores {self.hindcast.name}", function=score_deterministic, argument=self)

    @property
    def sampled(self) -> Step | None:
        """Where deterministic values are published, gives a validation file with what sampling would give."""
        if (drawing := self.hindcast.drawing()) is self.hindcast:
            return None
        path = drawing.recipe.workdir / "cache" / "sampled" / drawing.path.name
        return Step(key=f"sampled {drawing.name}", function=drawing.write, argument=path)

    @property
    def realizations(self) -> Step | None:
        """Gives the scores of its realizations by variable. None if it has no distribution to draw from."""
        if not self.hindcast.model.runner.metadata.distribution.can_be_drawn:
            return None
        return Step(key=f"realizations {self.hindcast.name}", function=score_realizations, argument=self)


def score_deterministic(task: Scoring) -> ByVariable:
    path = task.hindcast.write(task.hindcast.path)

    def scored() -> ByVariable:
        with open_predictions(path) as predicted:
            chance = predicted.get("wet_probability")
            return {name: scores(truth.lazy(), predicted[name], name, chance) for name, truth in task.truths.items()}

    return _kept(task.kept_as("deterministic"), task.fingerprint, scored)


def score_realizations(task: Scoring) -> ByVariable:
    return _kept(task.kept_as("realizations"), task.fingerprint, lambda: _draw_and_score(task))


def _draw_and_score(task: Scoring) -> ByVariable:
    hindcast = task.hindcast.drawing()
    sites = hindcast.model.runner.metadata.sites
    scorers = {name: RealizationScorer(truth.lazy(), name, sites) for name, truth in task.truths.items()}
    samplings = [hindcast.sampling(number) for number in range(1, REALIZATIONS + 1)]
    for year in hindcast.years():
        for days, parameters in year.parameters():
            drawn = np.stack([sample(year.runner.metadata, parameters, days, each) for each in samplings], axis=1)
            for position, scorer in enumerate(scorers.values()):
                scorer.add(days, drawn[:, :, position])
    close_network()
    attrs = {"sampling": hindcast.model.sampling, "published_sampling": task.hindcast.model.sampling}
    return {name: scorer.scores().assign_attrs(attrs) for name, scorer in scorers.items()}


def _kept(path: Path, fingerprint: str, make: Callable[[], ByVariable]) -> ByVariable:
    if has_fingerprint(path, fingerprint):
        with suppress(OSError, RuntimeError, ValueError):  # a damaged file is made again
            return _read(path)
    groups = {"/": xr.Dataset(attrs={"deepesd_fingerprint": fingerprint}), **make()}
    with atomic(path) as part:
        checked = {
            f"/{group}": {name: {"fletcher32": True} for name, values in each.items() if values.ndim}
            for group, each in groups.items()
            if group != "/"
        }
        xr.DataTree.from_dict(groups).to_netcdf(part, engine="netcdf4", encoding=checked)
        return _read(part)  # so that a second run gives the very same


def _read(path: Path) -> ByVariable:
    with xr.open_datatree(path, engine="netcdf4", decode_timedelta=False) as tree:
        return {name: node.to_dataset().load().drop_encoding() for name, node in tree.children.items()}
