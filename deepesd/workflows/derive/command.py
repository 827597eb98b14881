"""`derive`: publish monthly means and yearly indices beside the daily files."""

import importlib.util
import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from deepesd.catalog.members import Member
from deepesd.compute.executor import Executor, Task
from deepesd.days import season_named
from deepesd.errors import InputError
from deepesd.etccdi import index_named, threshold_name
from deepesd.outputs.published import Production
from deepesd.outputs.work import output_root
from deepesd.publish.datasets import Published, mixed_datasets, select_version
from deepesd.publish.records import STATE, State, output_status, write_manifests
from deepesd.recipe.schema import Recipe
from deepesd.storage import sweep
from deepesd.workflows.derive.outputs import DerivationPlanner
from deepesd.workflows.derive.task import Derivation, derive_files

log = logging.getLogger(__name__)

_DAYS_HELD = 2000  # about, by a task: a year in two units, and the wettest days of a base period


def derive(
    recipe: Recipe,
    *,
    member: str | None = None,
    overwrite: bool = False,
    version: str | None = None,
    seasons: Sequence[str] = (),
    thresholds: Sequence[str] = (),
) -> Production:
    """Publish the monthly means and the yearly ETCCDI indices of every run in the recipe's output folder.

    Files that are done are skipped, and those whose daily files have changed are written again. A month or a year that
    lacks a day gives no value.

    Parameters
    ----------
    recipe : Recipe
        Whose daily files are published. The indices need the extra `indices`.
    member : str, optional
        A glob over member ids, GCMs, variants or RCMs. By default, all that are published.
    overwrite : bool
        Write every file again, also where it is up to date.
    version : str, optional
        The version to derive from, as for `open_ensemble`. By default, the newest.
    seasons : list of str, optional
        Take the indices over these runs of months, such as `DJF`, `AMJJAS` or `Jul`. By default they are of the months
        that the daily files hold, which is usually the year.
    thresholds : list of str, optional
        Also count the days on which a condition holds, such as `tasmin<-2` or `pr>=30`, in °C and mm/day.

    Returns
    -------
    Production
        As from `produce`. A member that fails is in its `failures`, and stops no other.

    Raises
    ------
    InputError
        If nothing is published, no member matches, or xclim is needed and not installed.

    Examples
    --------
    >>> deepesd.derive(deepesd.Recipe.load("deepesd-demo/recipe.yaml"), member="SYNTH-A").ok
    True
    """
    with Executor(recipe.cluster) as executor:
        return derive_on(
            executor,
            recipe,
            member=member,
            overwrite=overwrite,
            version=version,
            seasons=seasons,
            thresholds=thresholds,
        )


def derive_on(
    executor: Executor,
    recipe: Recipe,
    *,
    member: str | None = None,
    overwrite: bool = False,
    version: str | None = None,
    seasons: Sequence[str] = (),
    thresholds: Sequence[str] = (),
    only_to_mend: bool = False,
) -> Production:
    """Do what `derive` does. With `only_to_mend`, nothing is done unless a derived file is out of date or damaged."""
    root = output_root(recipe).absolute()
    result = Production(root)
    if (root / STATE).is_dir():
        write_manifests(root)  # a `produce` that was killed has not listed its last files
    left = _what_is_left(
        _derivations(_planner(recipe, root, version, seasons, thresholds), member, result), overwrite, result
    )
    outputs = [output for _, derivation in left for output in derivation.outputs]
    if not outputs or (only_to_mend and not any(each.replaces or (root / each.path).exists() for each in outputs)):
        return result
    if any(output.index for output in outputs) and not importlib.util.find_spec("xclim"):
        raise InputError(
            "the yearly indices need xclim, which is not installed: install the `indices` extra, "
            "as with pip install '.[indices]' in a clone"
        )
    members = {}
    for name, derivation in left:
        memory = 4 * _DAYS_HELD * int(derivation.run.sites().sum())
        members[Task(key=derivation.outputs[0].path, function=derive_files, argument=derivation, memory=memory)] = name
    sweep(root)
    try:
        for task, paths, error in executor.run(f"deriving {len(outputs)} files", list(members)):
            result.add(members[task], paths, error)
    except BaseException:
        executor.close()  # no worker may write while the root is tidied
        raise
    finally:
        sweep(root)
        write_manifests(root)
    return result


def _planner(
    recipe: Recipe, root: Path, version: str | None, seasons: Sequence[str], thresholds: Sequence[str]
) -> DerivationPlanner:
    selection = select_version(root, version)
    for line in selection.left_out:
        log.warning("left out: %s", line)
    for condition in thresholds:
        index = index_named(threshold_name(condition))
        if index and index.variable not in {dataset.variable for dataset in selection.datasets}:
            raise InputError(f"{root} holds no {index.variable}, so the days with {condition} cannot be counted")
    return DerivationPlanner(
        root=root,
        datasets=selection.datasets,
        reference=recipe.periods.reference_or_default,
        parents=recipe.ensemble.parents if recipe.ensemble else {},
        tables=recipe.publish.tables if recipe.publish else None,
        seasons=[season_named(name) for name in seasons],
        thresholds=[threshold_name(condition) for condition in thresholds],
    )


def _derivations(planner: DerivationPlanner, member: str | None, result: Production) -> list[tuple[str, Derivation]]:
    """Plan each dataset, with its member's id. Members that cannot be derived from go into the result's failures."""
    chosen = _matching(planner.datasets, member, result.root)
    mixed = mixed_datasets(chosen)
    planned = []
    for dataset in chosen:
        try:
            if dataset in mixed:
                raise InputError(mixed[dataset])
            planned.append((dataset.member, planner.derivation(dataset)))
        except InputError as error:
            result.failures.setdefault(dataset.member, str(error))
    return planned


def _matching(datasets: list[Published], glob: str | None, root: Path) -> list[Published]:
    chosen = [each for each in datasets if glob is None or Member.from_id(each.member).matches(glob)]
    if not chosen:
        members = ", ".join(dict.fromkeys(dataset.member for dataset in datasets)) or "none"
        raise InputError(f"{root} holds no daily files of {glob or 'any member'!r}; it has {members}")
    return chosen


def _what_is_left(
    tasks: list[tuple[str, Derivation]], overwrite: bool, result: Production
) -> list[tuple[str, Derivation]]:
    left, outdated = [], []
    for name, task in tasks:
        states = {each: output_status(result.root, each.draft).state for each in task.outputs}
        outputs = [each for each, state in states.items() if overwrite or state != State.DONE]
        result.skipped += [result.root / each.path for each in task.outputs if each not in outputs]
        outdated += [each.path for each in outputs if states[each] == State.DIFFERENT]
        outdated += [old for each in outputs for old in each.replaces]
        if outputs:
            left.append((name, replace(task, outputs=outputs, overwrite=overwrite)))
    if outdated:
        message = (
            "%d derived files are replaced, as their daily files, base period or definition have changed, such as %s"
        )
        log.warning(message, len(outdated), result.root / outdated[0])
    return left
