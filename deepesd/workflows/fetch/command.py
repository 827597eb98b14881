"""`fetch`: say what ESGF can give, download it, and write the requests for the reanalysis."""

import shutil
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from deepesd.errors import InputError, RecipeError
from deepesd.readable import size_in_words
from deepesd.recipe.schema import Recipe
from deepesd.workflows.fetch.cds import write_requests
from deepesd.workflows.fetch.download import download_all
from deepesd.workflows.fetch.esgf import RemoteFile
from deepesd.workflows.fetch.offers import find_offers


def fetch(recipe: Recipe, say: Callable[[str], None], *, dry_run: bool, nodes: Sequence[str] = ()) -> dict[Path, str]:
    """Download what the recipe's members lack, and return why some files could not be."""
    for line in write_requests(recipe, dry_run):
        say(line)
    if not recipe.ensemble:
        return {}
    offers, are_named = find_offers(recipe, nodes)
    complete = [offer for offer in offers if not offer.lacking]
    for title, group in (("Complete", complete), ("Incomplete", [offer for offer in offers if offer.lacking])):
        if group:
            say(f"\n{title} on ESGF: {len(group)}")
            for offer in group:
                say(f"  {offer}")
    if not complete:
        raise InputError("ESGF has no complete run for this recipe: check ensemble.select, or use fewer predictors")
    files = {path: file for offer in complete for path, file in offer.files.items()}
    say(f"\nTo download: {len(files)} files, {size_in_words(sum(file.size for file in files.values()))}")
    if dry_run or not files:
        return {}
    if not are_named:
        example = f"{{source_id: [{complete[0].member.source_id}]}}"
        raise RecipeError(f"choose the GCMs to download with ensemble.select, as in {example}, or {{source_id: '*'}}")
    _require_room(files)
    failures = download_all(files)
    say(f"{len(files) - len(failures)} files were downloaded, and their checksums are right.")
    return failures


def _require_room(files: Mapping[Path, RemoteFile]) -> None:
    folder = next(parent for parent in next(iter(files)).parents if parent.exists())
    needed, free = sum(file.size for file in files.values()), shutil.disk_usage(folder).free
    if needed > free:
        raise InputError(f"the files take {size_in_words(needed)}, and {folder} has {size_in_words(free)} free")
