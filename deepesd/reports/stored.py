"""What the commands that write reports share: their place, and making each only when it is out of date."""

import re
import shutil
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

import netCDF4

from deepesd.attention import Attention, concern
from deepesd.model.metadata import Provenance
from deepesd.recipe.schema import Recipe
from deepesd.reports.page import FORMAT_VERSION, Report, sentence_case
from deepesd.results import Result, StoredResult
from deepesd.screening.findings import Finding, accepting
from deepesd.storage import digest, write_text

PERFECT_MODEL = "perfect-model"


def report_path(recipe: Recipe, name: str) -> Path:
    return recipe.workdir / "reports" / f"{name}.html"


def stored_report(recipe: Recipe, name: str, inputs: object, write: Callable[[Path], tuple[Report, bool]]) -> Report:
    """Give the report as it stands if its inputs and files are unchanged, and otherwise call `write`.

    `write` also says whether all its work succeeded. If not, the next run tries again.
    """

    def compute() -> Result:
        report, is_complete = write(report_path(recipe, name))
        return Result([report.path, *report.files], [list(map(vars, report.attention)), report.verdict], is_complete)

    key = digest(FORMAT_VERSION, recipe.name, credit(recipe), inputs)
    result = StoredResult(recipe.workdir, "reports", name, key).get_or_compute(compute)
    attention, verdict = result.value
    return Report(result.files[0], list(result.files[1:]), [Attention(**item) for item in attention], verdict)


def keep_other_version(page: Path, version: str) -> None:
    """Copy a report of another version of the output, with its files, to names that hold that version."""
    try:
        with netCDF4.Dataset(page.with_suffix(".nc")) as file:
            other = str(file.version)
        text = page.read_text(encoding="utf-8")
    except (OSError, AttributeError):
        return
    if other == version:
        return
    for name in re.findall(r'<a href="([^"#]+)"', text.rpartition("<footer>")[2]):
        kept = name.replace(page.stem, f"{page.stem}-{other}", 1)
        text = text.replace(f'"{name}">{name}<', f'"{kept}">{kept}<')
        with suppress(FileNotFoundError):
            shutil.copyfile(page.with_name(name), page.with_name(kept))
    write_text(page.with_stem(f"{page.stem}-{other}"), text)


def credit(recipe: Recipe) -> dict[str, str]:
    return {"By": recipe.publish.institution} if recipe.publish and recipe.publish.institution else {}


def doubts_of(provenances: Iterable[Provenance]) -> list[Attention]:
    """List what training found doubtful about the observations. It opens both reports."""
    doubts = [doubt for provenance in provenances for doubt in provenance.doubts or ()]
    return [concern("misread", sentence_case(doubt)) for doubt in dict.fromkeys(doubts)]


def findings_of(recipe: Recipe, provenances: Iterable[Provenance]) -> list[Finding]:
    """List what training found in the reanalysis and the observations."""
    return accepting((Finding(**each) for provenance in provenances for each in provenance.findings), recipe.accept)


def tested_settings(recipe: Recipe) -> str:
    """Hash what of the recipe a perfect-model test's verdict rests on."""
    models = {name: model.model_dump(exclude={"realizations", "method_id"}) for name, model in recipe.models.items()}
    return digest(
        models, recipe.predictors.model_dump(exclude={"reanalysis"}), recipe.periods.reference_or_default, recipe.months
    )


def perfect_model_verdict(recipe: Recipe) -> list[str]:
    """Read the verdict of the last perfect-model test, if there was one."""
    try:
        with netCDF4.Dataset(report_path(recipe, PERFECT_MODEL).with_suffix(".nc")) as file:
            settings, verdict = file["tested"].settings, file["tested"].verdict.splitlines()
    except (OSError, IndexError, AttributeError):
        return []
    when = "" if settings == tested_settings(recipe) else ", made before the recipe's models were changed"
    return [f"Perfect-model test ({PERFECT_MODEL}.html{when}) of {line}" for line in verdict]
