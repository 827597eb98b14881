"""One name, one method: whether published files were made alike, and the claim that keeps them so.

Where two files differ in their method, a difference between them is no change of climate.
"""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import combinations
from pathlib import Path

from deepesd.days import Period
from deepesd.errors import WorkError
from deepesd.publish.records import STATE, Record
from deepesd.storage import digest, locked, write_json

FORMAT_VERSION = 1
WAY_OUT = "Finish the run that was begun: `deepesd produce`, with --overwrite if it replaces files"
NEW_NAME = "Give the model another `method_id`, or set a new publish.version"
_OF_EVERY_RUN = ("model_hash", "sampling", "seed")
_OF_A_GCM = ("signal", "harmonization", "breaks", "regridding")  # the evaluation run has none of these to share
_NAME = ("version", "domain_id", "variable_id", "esd_method_id", "training_id")

Attributes = Mapping[str, str]
Method = dict[str, str]


def method_in(attributes: Attributes) -> Method:
    """Pick what all GCMs under one name must share. What an older file does not state is left out."""
    stated = {name.removeprefix("deepesd_"): str(value).partition(";")[0] for name, value in attributes.items()}
    if not stated:
        return {}
    stated.setdefault("signal", "network")  # files of format 1 had no other
    if stated.get("regridding", "").endswith(".nc"):
        stated["regridding"] = "a weight file"  # each GCM has its own
    names = _OF_EVERY_RUN if stated.get("experiment") == "evaluation" else (*_OF_EVERY_RUN, *_OF_A_GCM, "months")
    return {name: stated[name] for name in names if name in stated}


def differences(one: Method, other: Method) -> str:
    """Say in what two methods differ, or nothing if they agree."""
    differing = [name for name in one if other.get(name, one[name]) != one[name]]
    return "; ".join(f"{name.replace('_', ' ')}: {one[name]} against {other[name]}" for name in differing)


def name_of(facets: Attributes) -> tuple[str, ...]:
    """Give the facets that stand for one method."""
    return tuple(facets[key] for key in _NAME)


def name_in_words(facets: Attributes) -> str:
    return "{variable_id} of {esd_method_id}-{training_id} in {version}".format(**facets)


def mixture(files: Mapping[Path, Attributes]) -> str | None:
    """Say how the files of one member, variable, method and realization differ, or give None if they agree."""
    first_with: dict[str, tuple[str, Path]] = {}
    for path, attributes in files.items():
        of_member = {"reference_checksum": attributes.get("deepesd_reference_checksum")}
        for name, value in (method_in(attributes) | of_member).items():
            if value is not None and first_with.setdefault(name, (value, path))[0] != value:
                return f"{name.replace('_', ' ')} differs between {_short(first_with[name][1])} and {_short(path)}"
    periods = {
        (path.parent, block): path
        for path, attributes in files.items()
        for block in _harmonization_blocks(path, attributes)
    }
    for (folder, block), (other_folder, other_block) in combinations(periods, 2):
        if folder == other_folder and block.overlaps(other_block):
            one, other = periods[folder, block], periods[folder, other_block]
            return f"{_short(one)} is harmonized over {block}, and {_short(other)} over {other_block}"
    return None


def _harmonization_blocks(path: Path, attributes: Attributes) -> list[Period]:
    """The harmonization blocks that the file's own days lie in."""
    listed = str(attributes.get("deepesd_harmonization", "")).partition("; blocks ")[2]
    dates = re.search(r"(\d{8})-(\d{8})\.nc$", path.name)
    if not listed or not dates:
        return []
    own = Period(int(dates[1]), int(dates[2]))
    return [block for block in map(Period.parse, listed.split(", ")) if block.overlaps(own)]


def _short(path: Path) -> str:
    return f"{path.parent.name}/{path.name}"


def _claim_path(root: Path, facets: Attributes) -> Path:
    return root / STATE / "methods" / f"{digest(name_of(facets))}.json"


def claimed_method(root: Path, facets: Attributes) -> Method | None:
    """Load the method that a name stands for, as long as the file that claimed it exists."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        claim = json.loads(_claim_path(root, facets).read_text(encoding="utf-8"))
        if (root / claim["path"]).exists():
            return claim["method"]
    return None


@contextmanager
def claiming(root: Path, methods: Sequence[tuple[Record, Method]], overwrite: bool) -> Iterator[None]:
    """Hold the names of these files while they are put in place, so that shards cannot start two methods at once."""
    with locked(root / STATE / "methods.lock"):
        for draft, method in methods:
            if draft.facets["driving_experiment_id"] == "evaluation":
                continue
            claimed = claimed_method(root, draft.facets)
            if claimed and not overwrite and (how := differences(method, claimed)):
                name = name_in_words(draft.facets)
                raise WorkError(f"another run has just published {name} with another method ({how}). {NEW_NAME}")
            if claimed != method:
                claim = {"format_version": FORMAT_VERSION, "method": method, "path": draft.path}
                write_json(_claim_path(root, draft.facets), claim)
        yield
