"""`plan`: what would be written and what is missing, from catalogs, file headers and a sample of the training data."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from deepesd.catalog.coverage import Coverage
from deepesd.compute.executor import HERE, Executor, is_quick
from deepesd.days import Period, is_among
from deepesd.errors import InputError
from deepesd.inputs.gcm import Unusable
from deepesd.inputs.model_status import planned_models
from deepesd.inputs.models import PlannedModel
from deepesd.inputs.observations import observed
from deepesd.inputs.observed_means import doubts_about, observed_mean
from deepesd.model.metadata import PredictorChoice, Predictors
from deepesd.outputs.names import conflicts
from deepesd.outputs.published import in_state, only, reading_of, settle_unchecked, with_files_resting_on
from deepesd.outputs.sources import evaluation_member
from deepesd.outputs.work import Work, WorkFinder, output_root
from deepesd.publish.records import State, output_status
from deepesd.readable import Readable, size_in_words
from deepesd.recipe.folder_methods import applied_method, method_notes
from deepesd.recipe.schema import Recipe
from deepesd.screening.findings import FaultError, accepting, refuse_faults, suspects
from deepesd.targets import target_variable
from deepesd.workflows.plan.memory import memory_lines, memory_needed
from deepesd.workflows.plan.protocol import still_asked
from deepesd.workflows.plan.training import training_problems

if TYPE_CHECKING:
    from intake_esm import esm_datastore

_PLACEHOLDERS = ("MY-PROJECT", "MY-DOMAIN", "MY-INSTITUTE", "My Institute", "me@example.org", "MYDATA")
_BYTES_PER_VALUE = 2.5  # of float32 after shuffle and deflate, on the high side


@dataclass(frozen=True, kw_only=True, repr=False)
class Plan(Readable):
    """What `plan` found, as plain data.

    Attributes
    ----------
    root, version : str
        Where the files go, and under which version.
    models, members, unusable, files : list of dict
        The recipe's models, the usable members, the others, and each file with its state. Whatever is unusable or not
        up to date has a `reason`.
    output_bytes, cache_bytes : int
        Estimates of the files left to write, and of the whole cache.
    memory : dict
        Estimates of the bytes that one worker takes to `train` and to `produce`, the number of `workers`, and the bytes
        `available` on this machine.
    unfilled : list of str
        The keys of `publish` that still hold the template's words.
    problems : list of str
        What would stop training or the evaluation run, as far as the headers and a sample of the values show it.
    conflicts : list of str
        Where new files would stand under the name of another method, which `produce` refuses.
    observations : list of dict
        What was understood of each observed variable: its name and units in the files, the conversion, the day's
        window, its mean, and a `warning` if a model is yet to learn from it and the GCMs' own mean is far away.
    protocol : list of str
        What CORDEX's protocol for statistical downscaling still asks. Nothing, under a `publish.project`.
    """

    root: str
    version: str
    models: list[dict[str, Any]]
    members: list[dict[str, Any]]
    unusable: list[dict[str, Any]]
    files: list[dict[str, Any]]
    output_bytes: int
    cache_bytes: int
    memory: dict[str, int]
    unfilled: list[str]
    problems: list[str]
    conflicts: list[str]
    observations: list[dict[str, Any]]
    protocol: list[str]

    def lines(self) -> list[str]:
        """As `deepesd plan` prints it."""
        return list(_plan_lines(self))

    def as_dict(self) -> dict[str, Any]:
        """What `deepesd plan --json` prints."""
        return {"format_version": 1} | asdict(self)


def plan(recipe: Recipe, *, catalog: "esm_datastore | None" = None, member: str | None = None) -> Plan:
    """Find which members are usable and which files they would give, without training or publishing.

    Headers are kept in the workdir's cache, so that the next plan opens only the files that have changed.

    Parameters
    ----------
    recipe : Recipe
    catalog : intake_esm.esm_datastore, optional
        In place of `ensemble.catalogs`, so that your own `search` chooses the runs.
    member : str, optional
        A glob over member ids, GCMs, variants or RCMs. By default, all that the recipe selects.

    Returns
    -------
    Plan

    Raises
    ------
    InputError
        If a catalog cannot be read, or no run in it matches.

    Examples
    --------
    >>> found = deepesd.plan(deepesd.Recipe.load("deepesd-demo/recipe.yaml"))
    >>> [member["id"] for member in found.members]
    ['SYNTH-A_r1i1p1', 'SYNTH-B_r1i1p1f1', 'SYNTH-C_r2i1p1f1']
    """
    with Executor(recipe.cluster) as executor:
        return plan_found(WorkFinder(recipe.with_catalog(catalog), member), executor)


def plan_found(finder: WorkFinder, executor: Executor) -> Plan:
    """Do what `plan` does. `finder` keeps what it has found, for `produce`."""
    recipe = finder.recipe
    problems: list[str] = []
    models, statuses = planned_models(recipe, problems)
    problems += training_problems(recipe, statuses)
    observations = _describe_observations(recipe, models, problems)
    work = Work(output_root(recipe), "")
    if recipe.ensemble or evaluation_member(recipe):
        work = finder.find(models, executor)
    if work.evaluation_error:
        problems.append(str(work.evaluation_error))
    files = _describe_files(work, models)
    left = {file["path"] for file in files if file["state"] in (State.NEW, State.DAMAGED)}
    to_write = [file for job in work.jobs for file in job.files if file.path in left]
    members, faulty = _screened_members(recipe, work)
    usable = None if finder.member else [coverage for coverage, _ in work.members]
    return Plan(
        root=str(work.root),
        version=work.version,
        models=[_describe_model(recipe, model, statuses[model.name].reason) for model in models],
        members=members,
        unusable=[item.as_dict() for item in [*faulty, *work.unusable]],
        files=files,
        output_bytes=sum(file["bytes"] for file in files if file["state"] not in (State.DONE, State.UNCHECKED)),
        cache_bytes=sum(_cache_bytes(coverage, predictors) for coverage, predictors in work.members),
        memory=memory_needed(recipe, models),
        unfilled=[key for key, value in recipe.publish or () if value in _PLACEHOLDERS],
        problems=list(dict.fromkeys(problems)),
        conflicts=list(conflicts(work, to_write, overwrite=False)),
        observations=observations,
        protocol=still_asked(recipe, models, usable),
    )


def _describe_model(recipe: Recipe, model: PlannedModel, reason: str) -> dict[str, Any]:
    notes = []
    if model.runner:
        applied = applied_method(recipe, model.name, model.sampling, model.runner.metadata.predictors)
        notes = method_notes(recipe, model.name, applied)
    return {
        "name": model.name,
        "variables": list(model.variables),
        "sampling": model.sampling,
        "trained": not reason,
        "reason": reason or None,
        "notes": notes,
    }


def _describe_files(work: Work, models: list[PlannedModel]) -> list[dict[str, Any]]:
    """List each file with its state. Sources that were only touched are compared here if that is quick."""
    statuses = {file.path: output_status(work.root, file.draft, thorough=False) for file in work.files}
    unchecked = only(work.jobs, in_state(statuses, State.UNCHECKED))
    if is_quick(reading_of(unchecked)):  # where that fails they stay unchecked, and `produce` names the cause
        settle_unchecked([replace(job, device="cpu") for job in unchecked], statuses, HERE, keep=False)
    sites = {model.name: _site_count(model) for model in models}
    return [
        {
            "path": file.path,
            "member": file.sampling.member,
            "model": file.model,
            "state": str(statuses[file.path].state),
            "reason": statuses[file.path].reason or None,
            "bytes": int(file.day_count * sites[file.model] * _BYTES_PER_VALUE),
        }
        for file in work.files
    ]


def _site_count(model: PlannedModel) -> int:
    if model.runner:
        return len(model.runner.metadata.sites)
    return model.target.size if model.target else 0


def _describe_observations(recipe: Recipe, models: list[PlannedModel], problems: list[str]) -> list[dict[str, Any]]:
    """Read a sample of each observed variable. What would stop a model from learning it is added to `problems`."""
    to_learn = {variable for model in models if not model.runner for variable in model.variables}
    means = {}
    for variable in dict.fromkeys(variable for model in models for variable in model.variables):
        try:
            means[variable] = observed_mean(observed(recipe, variable, recipe.periods.train), recipe.months)
        except InputError as error:
            problems += [str(error)] if variable in to_learn else []
    doubts = doubts_about([mean for variable, mean in means.items() if variable in to_learn], recipe)
    return [
        {
            "variable": variable,
            **asdict(mean.understandings[0]),
            "mean": mean.mean,
            "mean_units": target_variable(variable).model_units,
            "summary": str(mean),
            "warning": doubts.get(variable),
        }
        for variable, mean in means.items()
    ]


def _cache_bytes(coverage: Coverage, predictors: PredictorChoice) -> int:
    if not isinstance(predictors, Predictors):
        return 0
    baseline = coverage.days.get(coverage.request.baseline, np.empty(0, int))
    days = sum(map(len, coverage.days.values())) + int((~is_among(coverage.reference_days, baseline)).sum())
    return 4 * days * len(predictors.channels) * predictors.grid.size


def _screened_members(recipe: Recipe, work: Work) -> tuple[list[dict[str, Any]], list[Unusable]]:
    """Describe the usable members, and list those in whose headers or cached values a fault is known."""
    members, faulty = [], []
    for coverage, _ in work.members:
        member = coverage.member
        findings = [finding for each in work.screenings[member.id] for finding in each.known_findings()]
        findings = findings or accepting(coverage.findings, recipe.accept)
        try:
            refuse_faults(findings)
            members.append(_describe_member(coverage) | {"notes": [*coverage.notes, *suspects(findings)]})
        except FaultError as error:
            faulty.append(Unusable(member, str(with_files_resting_on(error, work, member.id)), is_failure=True))
    return members, faulty


def _describe_member(coverage: Coverage) -> dict[str, Any]:
    return {
        "id": coverage.member.id,
        **asdict(coverage.member),
        "era": coverage.member.era,
        "calendar": None if coverage.out_of_reach else coverage.calendar,
        "experiments": {name: str(Period.spanning(days)) for name, days in coverage.days.items()},
        "out_of_reach": coverage.out_of_reach or None,
    }


def _plan_lines(plan: Plan) -> Iterator[str]:
    yield from _training_lines(plan)
    if plan.protocol:
        yield "\nThe CORDEX protocol for statistical downscaling still asks for:"
        yield from (f"  {demand}" for demand in plan.protocol)
    if plan.members or plan.unusable or plan.files:
        yield from _member_lines(plan)
        yield from _file_lines(plan)
    yield from memory_lines(plan.memory)
    if plan.unfilled:
        yield f"\nStill yours to fill in, under `publish`: {', '.join(plan.unfilled)}"


def _training_lines(plan: Plan) -> Iterator[str]:
    for model in plan.models:
        state = "trained" if model["trained"] else f"to be trained ({model['reason']})"
        yield f"Model {model['name']}: {', '.join(model['variables'])}, {model['sampling']}; {state}"
        yield from (f"  {note}" for note in model["notes"])
    for variable in plan.observations:
        yield f"Observed {variable['summary']}"
        if variable["warning"]:
            yield f"  warning: {variable['warning']}"
    yield from (f"Cannot be trained: {problem}" for problem in plan.problems)


def _member_lines(plan: Plan) -> Iterator[str]:
    yield f"\nUsable members: {len(plan.members)}"
    for member in plan.members:
        experiments = ", ".join(f"{name} {period}" for name, period in member["experiments"].items())
        yield f"  {member['id']} ({member['calendar'] or 'from catalog rows'}): {experiments}"
        yield from (f"    note: {note}" for note in member["notes"])
    if unseen := [member["out_of_reach"] for member in plan.members if member["out_of_reach"]]:
        yield f"{len(unseen)} are judged from catalog rows alone, as their files are out of reach: {unseen[0]}"
    if plan.unusable:
        yield f"\nUnusable members: {len(plan.unusable)}"
        yield from (f"  {member['id']}: {member['reason']}" for member in plan.unusable)


def _file_lines(plan: Plan) -> Iterator[str]:
    states = Counter(file["state"] for file in plan.files)
    left = states["new"] + states["damaged"]
    yield f"\nFiles under {plan.root}, as {plan.version}: {left} to write, {states['done']} done"
    if states["different"]:
        reason = next(file["reason"] for file in plan.files if file["state"] == "different")
        yield f"  {states['different']} are out of date: set a new publish.version, or use --overwrite"
        yield f"    the first, as {reason}"
    yield from (f"  cannot be published: {conflict}" for conflict in plan.conflicts)
    if states["unchecked"]:
        yield f"  {states['unchecked']} have sources that were touched, or read otherwise: `produce` compares them"
    cache = f", and {size_in_words(plan.cache_bytes)} for the whole cache" if plan.cache_bytes else ""
    if plan.output_bytes:
        yield f"Disk: about {size_in_words(plan.output_bytes)} for them{cache}"
