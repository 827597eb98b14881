"""`run`: every stage in turn."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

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
    advice : list of str
        What else is worth doing.
    """

    models: dict[str, Path]
    scores: Scores = field(default_factory=dict)
    production: Production | None = None
    verification: Verification | None = None
    reports: list[Report] = field(default_factory=list)
    advice: list[str] = field(default_factory=list)

    @property
    def ok(self) -> bool:
        """Whether every member was published, and every file is sound."""
        if self.production is None:
            return True
        return self.production.ok and self.verification is not None and self.verification.ok

    def lines(self) -> list[str]:
        """What was made, and then what needs attention."""
        made, errors = [f"Models: {', '.join(self.models)}"], []
        for stage in filter(None, (self.production, self.verification)):
            counts, *others = stage.lines()
            made.append(counts)
            errors += [line for line in others if line.startswith("error: ")]
        made += [line for each in self.reports for line in replace(each, warnings=[]).lines()]
        warnings = dict.fromkeys([*(warning for each in self.reports for warning in each.warnings), *self.advice])
        heading = "\nNeeds attention:" if warnings or errors else "\nNothing needs attention."
        return [*made, heading, *(f"  - {warning}" for warning in warnings), *errors]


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
        result.advice.append(f"There is no ensemble report: {error}")  # the earlier errors must still be shown
    result.advice += _advice(recipe, production, result.verification)
    return result


def _advice(recipe: Recipe, production: Production, verification: Verification) -> Iterator[str]:
    if verification.order_violations:
        yield f"{verification.order_violations:,} temperatures are out of order: a model's `constraint` prevents that"
    if verification.notes and production.written:  # said once, as they stay the same from run to run
        yield "`deepesd verify` has notes on the files that are no errors, such as ids that are not registered"
    if recipe.ensemble and not perfect_model_verdict(recipe) and can_be_tested(recipe):
        yield "The change signal is untested, and the catalogs hold what `deepesd perfect-model` needs to test it"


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
            reasons[file["path"]] = file["reason"] or "its model is to be trained again"
    refuse_outdated(Path(planned.root), reasons)
    if planned.conflicts:
        raise InputError("\n  ".join(planned.conflicts))
