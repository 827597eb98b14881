"""The rules that files are published under, CORDEX's for each era or a project's own, and their CMOR tables."""

import json
import re
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from deepesd.days import day_of
from deepesd.errors import InputError, RecipeError
from deepesd.storage import packaged

CORDEX = "CORDEX"  # what `publish.project` says by default
OWN = "own"


@dataclass(frozen=True, kw_only=True)
class Profile:
    """One entry of the table. Its global attributes are in `attributes.py`, under the same name."""

    name: str
    project_id: str | None  # None where the user names it
    variable_tables: str  # how the names of its files in `cmor_tables/` start
    vocabulary_table: str
    tracking_prefix: str = ""  # stands before the UUID of a tracking_id
    time_origins: tuple[int, ...]  # the first that is not after the run's first day, or else the last
    origin_clock: str = ""
    has_units_metadata: bool  # CF has the attribute from version 1.11
    has_short_dataset_ids: bool = False  # on ESGF: a lower-case project, and the model without its institute

    @property
    def is_cordex(self) -> bool:
        return self.project_id is not None


PROFILES = {
    entry.name: entry
    for entry in (
        Profile(
            name="CMIP5",
            project_id="CORDEX",
            variable_tables="CORDEX",
            vocabulary_table="CORDEX_CV",
            time_origins=(day_of(1949, 12, 1),),
            origin_clock=" 00:00:00",
            has_units_metadata=False,
            has_short_dataset_ids=True,
        ),
        Profile(
            name="CMIP6",
            project_id="CORDEX-CMIP6",
            variable_tables="CORDEX-CMIP6",
            vocabulary_table="CORDEX-CMIP6_CV",
            tracking_prefix="hdl:21.14103/",
            time_origins=(day_of(1950, 1, 1), day_of(1850, 1, 1)),
            has_units_metadata=True,
        ),
        Profile(
            name=OWN,
            project_id=None,
            variable_tables="CORDEX-CMIP6",
            vocabulary_table="own_CV",
            time_origins=(day_of(1950, 1, 1), day_of(1850, 1, 1)),
            has_units_metadata=True,
        ),
    )
}


def profile_for(project: str, era: str) -> Profile:
    """For a recipe's `publish.project`, and a driver of this era."""
    if project != CORDEX:
        return PROFILES[OWN]
    if era not in PROFILES:
        raise RecipeError(
            f"CORDEX has no rules for drivers from {era}: set publish.project to a name of your own, "
            "or leave this member out with ensemble.select"
        )
    return PROFILES[era]


def profile_of(project_id: str) -> Profile:
    """For the `project_id` of a published file."""
    return next((entry for entry in PROFILES.values() if entry.project_id == project_id), PROFILES[OWN])


@dataclass(frozen=True)
class Tables:
    header: dict[str, str]
    variables: dict[str, dict[str, str]]
    axes: dict[str, dict[str, str]]
    vocabulary: dict[str, Any]
    profile: Profile

    @property
    def tracking_prefix(self) -> str:
        return self.profile.tracking_prefix

    @property
    def drivers(self) -> dict[str, dict[str, Any]]:
        """What the vocabulary requires of each driving model. Our own tables know only the reanalyses."""
        return self.vocabulary.get("reanalyses", {}) | self.vocabulary.get("driving_source_id", {})

    def template(self, kind: str) -> list[str]:
        """The attributes that make up a `directory_path` or a `filename`, in order."""
        return re.findall(r"<(\w+)>", self.vocabulary["DRS"][f"{kind}_template"])


@cache
def load_tables(name: str, folder: Path | None = None) -> Tables:
    """Those of the profile with this name. A table or variable that the folder lacks is taken from ours."""
    profile = PROFILES[name]
    if folder and not any(folder.glob("CORDEX*_day*")):
        raise InputError(f"{folder} holds no CMOR table CORDEX-CMIP6_day.json or CORDEX_day")
    day = read_table(f"{profile.variable_tables}_day", folder)
    ours = read_table(f"{profile.variable_tables}_day")
    try:
        axes = read_table("CORDEX-CMIP6_coordinate", folder)["axis_entry"]
        vocabulary = read_table(profile.vocabulary_table, folder)["CV"]
        variables = {name: day["variable_entry"].get(name, entry) for name, entry in ours["variable_entry"].items()}
    except KeyError as error:
        raise InputError(f"the CMOR tables in {folder} have no entry {error}") from error
    return Tables(ours["Header"] | day.get("Header", {}), variables, axes, vocabulary, profile)


def read_table(name: str, folder: Path | None = None) -> dict[str, Any]:
    candidates = [folder / f"{name}.json", folder / name] if folder else []
    path = next((path for path in candidates if path.is_file()), packaged("cmor_tables") / f"{name}.json")
    try:
        text = path.read_text(encoding="utf-8")
        return json.loads(text) if path.suffix == ".json" else _cmor2(text)
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read as a CMOR table: {error}") from error


def _cmor2(text: str) -> dict[str, Any]:
    """The variable entries of a table in the older text form."""
    entries: dict[str, dict[str, str]] = {}
    current: dict[str, str] = {}
    for key, value in re.findall(r"(?m)^(\w+):[ \t]*([^!\n]*)", text):
        if key.endswith("_entry"):
            current = entries.setdefault(value.strip(), {}) if key == "variable_entry" else {}
        else:
            current[key] = value.strip()
    return {"variable_entry": entries}
