"""`run`: every stage in turn."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

from deepesd.errors import DeepESDError, InputError
from deepesd.inputs.trained_models import folder_of, is_trained
from deepesd.publish.names import DAILY
from deepesd.publish.records import State, records
from deepesd.publish.verification import Verification
from deepesd.readable import Readable
from deepesd.recipe.schema import Recipe, required
from deepesd.reports.page import Report
from deepesd.workflows.derive.command import derive
from deepesd.workflows.perfect_model.command import can_be_tested
from deepesd.workflows.plan.command import Plan, plan_found
from deepesd.workflows.produce.command import Production, produce_found
from deepesd.workflows.produce.evaluation import evaluation_member
from deepesd.workflows.produce.published import refuse_different
from deepesd.workflows.produce.work import WorkFinder, no_usable_member
from deepesd.workflows.report.command import report
from deepesd.workflows.report.freshness import perfect_model_verdict
from deepesd.workflows.train.command import fit_models, outdated_models
from deepesd.workflows.validate.command import Scores, has_folds, validate_and_report
from deepesd.workflows.verify import verify_on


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
    finder = WorkFinder(recipe)
    found = _checked_plan(finder)
    outdated = outdated_models(recipe)
    if not overwrite:
        _refuse_to_outdate(recipe, found, {model.name for model in outdated})
    fit_models(recipe, outdated)
    result = RunResult(models={name: folder_of(recipe, name) for name in recipe.models})
    if recipe.observations and (recipe.periods.test or has_folds(recipe)):
        result.scores, written = validate_and_report(recipe)
        result.reports.append(written)
    if not recipe.ensemble and not evaluation_member(recipe):
        return result
    result.production = production = produce_found(finder, overwrite=overwrite)
    if not production.written and not production.skipped:
        return result
    if production.written and any(record.facets["frequency"] != DAILY.name for record in records(production.root)):
        production.failures |= derive(recipe).failures  # or what was derived before would no longer match
    tables = recipe.publish.tables if recipe.publish else None
    result.verification = verify_on(recipe.cluster, production.root, tables=tables)
    try:
        result.reports += [report(recipe)] if recipe.ensemble else []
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


def _checked_plan(finder: WorkFinder) -> Plan:
    recipe = finder.recipe
    if recipe.ensemble:
        required(recipe.publish, "publish", "to name the files")
    found = plan_found(finder)
    if found.problems:
        raise InputError("\n  ".join(found.problems))
    if recipe.ensemble and all(member["out_of_reach"] for member in found.members):
        listed = found.members + found.unusable
        raise no_usable_member([(item["id"], item.get("reason") or item["out_of_reach"]) for item in listed])
    return found


def _refuse_to_outdate(recipe: Recipe, found: Plan, to_train: set[str]) -> None:
    """Before any training. A model that is lost may be trained again, as it can come out the same."""
    replaced = {name for name in to_train if is_trained(recipe, name)}
    out_of_reach = {member["id"] for member in found.members if member["out_of_reach"]}
    paths = []
    for file in (file for file in found.files if file["member"] not in out_of_reach):
        if file["model"] in replaced:
            is_outdated = file["state"] != State.NEW
        else:
            is_outdated = file["state"] == State.DIFFERENT and file["model"] not in to_train
        if is_outdated:
            paths.append(file["path"])
    refuse_different(Path(found.root), paths)
