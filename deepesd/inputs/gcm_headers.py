"""Read the headers of many files ahead of their use: here if that is quick, and otherwise on workers."""

import os
import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from typing import TYPE_CHECKING

from deepesd.catalog.header_cache import HeaderCache, HeaderQuery, store_headers
from deepesd.compute.progress import counted
from deepesd.errors import InputError
from deepesd.inputs.reader_version import reader_version
from deepesd.recipe.schema import Recipe
from deepesd.recipe.sections import Cluster

if TYPE_CHECKING:
    from deepesd.compute.cluster import Workers

_TRIAL_SECONDS = 0.3  # of reading here, which shows how long the rest would take
_SECONDS_PER_WORKER = 2.0  # a worker with less to do does not pay for its start
_TASKS_PER_WORKER = 20
_FEW_FILES = 100


def header_cache(recipe: Recipe, files: int) -> HeaderCache | None:
    """None where a first look at a small catalog would leave a workdir behind, for next to no gain."""
    if files < _FEW_FILES and not recipe.workdir.exists():
        return None
    return HeaderCache(recipe.workdir / "cache" / "headers", reader_version())


def read_ahead(cache: HeaderCache, queries: Sequence[HeaderQuery], section: Cluster, workers: "Workers | None") -> None:
    """Without `workers`, local ones are started if they pay, whatever the cluster: a plan waits in no queue."""
    absent = [query for query in dict.fromkeys(queries) if not cache.load(query)]
    start, done = time.monotonic(), 0
    while done < len(absent) and (not done or time.monotonic() - start < _TRIAL_SECONDS):
        with suppress(InputError):  # it comes again when its member is judged
            cache.read(absent[done])
        done += 1
    if not (left := absent[done:]):
        return
    title, seconds = f"reading the headers of {len(left)} files", (time.monotonic() - start) / done * len(left)
    count = _worker_count(section, seconds)
    if count > 1 and os.access(cache.folder, os.W_OK):  # their results come through the cache
        from deepesd.compute.cluster import open_workers

        size = -(-len(left) // (count * _TASKS_PER_WORKER))
        with ExitStack() as stack:
            workers = workers or stack.enter_context(open_workers(Cluster(workers=count)))
            parts = [(cache, left[at : at + size]) for at in range(0, len(left), size)]
            workers.map(f"{title}, in {len(parts)} parts", store_headers, parts)
    else:
        for query in counted(title, left):
            with suppress(InputError):
                cache.read(query)


def _worker_count(section: Cluster, seconds: float) -> int:
    if (useful := int(seconds / _SECONDS_PER_WORKER)) < 2:
        return 1
    from deepesd.compute.backends import allowed_cpus

    stated = section.workers if section.kind in ("local", "cuda") else None
    return min(useful, stated or allowed_cpus())
