"""Hold new files to the method that their name stands for, and to the versions that the root has."""

import logging
from collections.abc import Iterator, Sequence
from pathlib import PurePosixPath

from deepesd.downscaling.job import OutputFile
from deepesd.errors import InputError
from deepesd.outputs.sources import EVALUATION
from deepesd.outputs.work import Work
from deepesd.publish.methods import (
    NEW_NAME,
    claimed_method,
    differences,
    method_in,
    name_in_words,
    name_of,
)
from deepesd.publish.names import span_of, version_number
from deepesd.publish.records import listed_records, records, withdrawn_versions
from deepesd.read.store import attributes_of

log = logging.getLogger(__name__)


def conflicts(work: Work, to_write: Sequence[OutputFile], overwrite: bool) -> Iterator[str]:
    """Say under which names these files would stand beside files of another method.

    With `overwrite`, the files that this run replaces do not count, nor do those that its other shards replace.
    """
    new = {name_of(file.draft.facets): file for file in to_write if file.sampling.experiment != EVALUATION}
    if not overwrite:  # a claim spares opening a file of every dataset
        new = {
            name: file
            for name, file in new.items()
            if claimed_method(work.root, file.draft.facets) != method_in(file.attributes)
        }
    if not new:
        return
    replaced = {span_of(file.path) for file in work.files}
    elsewhere = {member.id for member in work.share.elsewhere} if work.share and overwrite else set()
    planned = {(name_of(file.draft.facets), file.draft.facets["realization"]) for file in work.files}
    others = {}
    for record in records(work.root):
        facets = record.facets
        is_replaced = span_of(record.path) in replaced or (
            facets["member"] in elsewhere and (name_of(facets), facets["realization"]) in planned
        )
        is_held = facets["frequency"] == "day" and facets["driving_experiment_id"] != EVALUATION
        if name_of(facets) in new and is_held and not is_replaced:
            others[PurePosixPath(record.path).parent] = record
    for record in others.values():
        file = new.get(name_of(record.facets))
        if file and (how := differences(method_in(file.attributes), method_in(attributes_of(work.root / record.path)))):
            del new[name_of(record.facets)]
            yield (
                f"{name_in_words(record.facets)} stands for another method than the recipe's ({how}), as in "
                f"{work.root / record.path}. {NEW_NAME}; or replace all its files with --overwrite"
            )


def check_version(work: Work) -> None:
    """Refuse to write into a withdrawn version, and warn of one that is not the newest."""
    if withdrawal := withdrawn_versions(work.root).get(work.version):
        raise InputError(
            f"{work.version} of {work.root} is withdrawn ({withdrawal['reason']}): set a new publish.version, or bring "
            "it back with `deepesd withdraw --undo`"
        )
    versions = {record.facets["version"] for record in listed_records(work.root)}
    if (newest := max({work.version, *versions}, key=version_number)) != work.version:
        message = "the files go into %s, and %s holds the newer %s, which readers take first: see publish.version"
        log.warning(message, work.version, work.root, newest)
