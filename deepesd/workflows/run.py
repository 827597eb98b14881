"""`run`: every stage in turn."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from deepesd.attention import Attention, concern, most_serious_first
from deepesd.compute.executor import Executor
from deepesd.errors import DeepESDError, InputError
from deepesd.inputs.models import folder_of, is_trained, keep_methods
from deepesd.outputs.published import Production, refuse_outdated
from deepesd.outputs.sources import evaluation_member
from deepesd.outputs.work import WorkFinder, no_usable_member
from deepesd.publish.names import DAILY
from deepesd.publish.records import State
from deepesd.publish.verification import Verification, published_files, verify_files
from deepesd.readable import Readable
from deepesd.recipe.schema import Recipe, required
from deepesd.reports.page import Report
from deepesd.reports.stored import perfect_model_verdict
from deepesd.workflows.derive.command import derive_on
from deepesd.workflows.perfect_model.command import can_be_tested
from deepesd.workflows.plan.command import Plan, plan_found
from deepesd.workflows.produce import produce_found
from deepesd.workflows.report.command import report_on
from deepesd.workflows.train import fit_models, outdated_models
from deepesd.workflows.validate.command import Scores, has_folds, validate_and_report


@dataclass(kw_only=True, repr=False)
class RunResult(Readable):
    """What each stage of `run` gave. A stage that was left out gives None, or nothing.

    Attributes
    ----------
    models : dict
        The model folders, by name.
    scores : dict
        As `validate` returns them.
    production, verification
        As `produce` and `verify` return them.
    reports : list
        The validation report and the ensemble report, each with its `path`, `verdict` and `warnings`.
    attention : list
        All that needs attention, the most serious first.
    """

    models: dict[str, Path]
    scores: Scores = field(default_factory=dict)
    production: Production | None = None
    verification: Verification | None = None
    reports: list[Report] = field(default_factory=list)
    own_attention: list[Attention] = field(default_factory=list)  # what no report holds

    @property
    def ok(self) -> bool:
        """Whether every member was published, and every file is sound."""
        if self.production is None:
            return True
        return self.production.ok and self.verification is not None and self.verification.ok

    @property
    def attention(self) -> list[Attention]:
        """What needs attention, the most serious first. Each has a `kind`, `severity`, `message` and `next_step`."""
        failures = self.production.failures if self.production else {}
        errors = self.verification.errors if self.verification else []
        return most_serious_first(
            [
                *(
                    concern("failed member", f"{name}: {why.removeprefix(f'{name}: ')}", member=name)
                    for name, why in failures.items()
                ),
                *(concern("faulty file", error) for error in errors),
                *(item for each in self.reports for item in each.attention),
                *self.own_attention,
            ]
        )

    @property
    def advice(self) -> list[str]:
        """What else is worth doing, beside what the reports say."""
        return [str(item) for item in self.own_attention]

    def lines(self) -> list[str]:
        """What was made, and then what needs attention."""
        lines = [f"Models: {', '.join(self.models)}"]
        lines += [stage.lines()[0] for stage in filter(None, (self.production, self.verification))]
        lines += [line for each in self.reports for line in replace(each, attention=[]).lines()]
        lines.append("\nNeeds attention, the most serious first:" if self.attention else "\nNothing needs attention.")
        for item in self.attention:
            lines += [f"{item.severity}: {item.message}", f"  Next: {item.next_step}"]
        return lines

    def as_dict(self) -> dict[str, Any]:
        """What `deepesd run --json` prints."""
        production = self.production
        return {
            "format_version": 1,
            "ok": self.ok,
            "models": {name: str(folder) for name, folder in self.models.items()},
            "root": production and str(production.root),
            "written": len(production.written) if production else 0,
            "skipped": len(production.skipped) if production else 0,
            "reports": [str(each.path) for each in self.reports],
            "verdict": [line for each in self.reports for line in each.verdict],
            "attention": [asdict(item) for item in self.attention],
        }


def run(recipe: Recipe, *, overwrite: bool = False) -> RunResult:
    """Train, validate, produce, verify and report, skipping what is up to date.

    Parameters
    ----------
    recipe : Recipe
        Stages that it has no section for are left out.
    overwrite : bool
        Write every file again, also where it is published.

    Returns
    -------
    RunResult
        What each stage gave. A member that fails raises nothing, and makes `ok` false.

    Raises
    ------
    InputError
        Before any training, if an input is unusable or published files would go out of date.

    Examples
    --------
    >>> result = deepesd.run(deepesd.Recipe.load("deepesd-demo/recipe.yaml"))
    >>> result.ok
    True
    """
    with Executor(recipe.cluster) as executor:
        return _run_stages(recipe, executor, overwrite)


def _run_stages(recipe: Recipe, executor: Executor, overwrite: bool) -> RunResult:
    finder = WorkFinder(recipe)
    planned = _checked_plan(finder, executor)
    outdated = outdated_models(recipe, executor)
    if not overwrite:
        _refuse_to_outdate(recipe, planned, {model.name for model in outdated})
    fit_models(recipe, outdated, executor)
    keep_methods(recipe, recipe.models)
    result = RunResult(models={name: folder_of(recipe, name) for name in recipe.models})
    if recipe.observations and (recipe.periods.test or has_folds(recipe)):
        result.scores, written = validate_and_report(recipe, executor)
        result.reports.append(written)
    if not recipe.ensemble and not evaluation_member(recipe):
        return result
    result.production = production = produce_found(finder, executor, overwrite=overwrite)
    if not production.written and not production.skipped:
        return result
    # What was derived before must go on matching, also if an earlier run was stopped before it came this far.
    if any(f"_{DAILY.name}_" not in path.name for path in published_files(production.root)):
        production.failures |= derive_on(executor, recipe, only_to_mend=not production.written).failures
    tables = recipe.publish.tables if recipe.publish else None
    result.verification = verify_files(production.root, tables, executor)
    try:
        result.reports += [report_on(executor, recipe)] if recipe.ensemble else []
    except DeepESDError as error:
        if result.ok:
            raise
        # The earlier errors must still be shown.
        result.own_attention.append(concern("left out", f"There is no ensemble report: {error}"))
    result.own_attention += _advice(recipe, production, result.verification)
    return result


def _advice(recipe: Recipe, production: Production, verification: Verification) -> Iterator[Attention]:
    if verification.order_violations:
        yield concern("temperatures", f"{verification.order_violations:,} published temperatures are out of order")
    notes = [note for note in verification.notes if not note.startswith("order violations")]
    if notes and production.written:  # said once, as they stay the same from run to run
        yield concern("file notes", f"There are notes on the files that are no errors, such as: {notes[0]}")
    # A change that follows the GCM's own is right by construction, and a test would tell nothing.
    is_its_own = any(not model.signal_kind.follows_gcm for model in recipe.models.values())
    if recipe.ensemble and is_its_own and not perfect_model_verdict(recipe) and can_be_tested(recipe):
        yield concern("untested signal", "The change signal is untested, and the catalogs hold what a test needs")


def _checked_plan(finder: WorkFinder, executor: Executor) -> Plan:
    recipe = finder.recipe
    if recipe.ensemble:
        required(recipe.publish, "publish", "to name the files")
    planned = plan_found(finder, executor)
    if planned.problems:
        raise InputError("\n  ".join(planned.problems))
    if recipe.ensemble and all(member["out_of_reach"] for member in planned.members):
        listed = planned.members + planned.unusable
        raise no_usable_member([(item["id"], item.get("reason") or item["out_of_reach"]) for item in listed])
    return planned


def _refuse_to_outdate(recipe: Recipe, planned: Plan, to_train: set[str]) -> None:
    """Refuse, before any training, to outdate published files. A lost model may come out the same, and passes."""
    replaced = {name for name in to_train if is_trained(recipe, name)}
    out_of_reach = {member["id"] for member in planned.members if member["out_of_reach"]}
    reasons = {}
    for file in (file for file in planned.files if file["member"] not in out_of_reach):
        if file["model"] in replaced:
            is_outdated = file["state"] != State.NEW
        else:
            is_outdated = file["state"] == State.DIFFERENT and file["model"] not in to_train
        if is_outdated:
            reasons[file["path"]] = "its model is to be trained again" if file["model"] in replaced else file["reason"]
    refuse_outdated(Path(planned.root), reasons)
    if planned.conflicts:
        raise InputError("\n  ".join(planned.conflicts))
