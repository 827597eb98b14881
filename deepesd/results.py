"""Keep the results of long work, so that a command which is stopped or repeated does none of it twice."""

import json
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from deepesd.revisions import raised
from deepesd.storage import digest, locked, sha256, write_json

FORMAT_VERSION = 1
# Each kind of result, and the stages whose revisions it rests on.
_STAGES = {
    "screening": ("reading", "screening"),
    "hindcasts": ("reading", "downscaling"),
    "scores": ("reading", "downscaling", "scoring"),
    "compare": ("reading", "training", "downscaling", "scoring"),
    "perfect-model": ("reading", "training", "downscaling", "scoring"),
    "reports": ("reading", "training", "downscaling", "scoring", "reports"),
}


@dataclass(frozen=True)
class Result:
    """The files that some work wrote under the workdir, and a value that JSON can hold."""

    files: Sequence[Path] = ()
    value: Any = None
    is_complete: bool = True  # if not, the next run does the work again


@dataclass(frozen=True)
class StoredResult:
    """The place of one result. It is kept for as long as `key`, a hash of all that decides it, stays the same."""

    workdir: Path
    kind: str
    name: str
    key: str

    def path(self, suffix: str) -> Path:
        """Name a file or folder in the cache that belongs to this result."""
        return self.workdir / "cache" / self.kind / f"{self.name}{suffix}"

    def get(self) -> Result | None:
        """Load the result, or give None if it is absent, out of date or damaged."""
        with suppress(OSError, ValueError, KeyError, TypeError):
            record = json.loads(self.path(".json").read_text(encoding="utf-8"))
            files = [self.workdir / name for name in record["files"]]
            if record["key"] == self._revised_key and record["checksums"] == [sha256(file) for file in files]:
                return Result(files, record["value"])
        return None

    def get_or_compute(self, compute: Callable[[], Result]) -> Result:
        """Load the result, or compute and record it. Another process that is at the same work is waited for."""
        with locked(self.path(".lock")):
            if stored := self.get():
                return stored
            result = compute()
            if result.is_complete:
                record = {
                    "format_version": FORMAT_VERSION,
                    "key": self._revised_key,
                    "files": [str(file.relative_to(self.workdir)) for file in result.files],
                    "checksums": [sha256(file) for file in result.files],
                    "value": result.value,
                }
                write_json(self.path(".json"), record)
            return result

    @property
    def _revised_key(self) -> str:
        return digest(FORMAT_VERSION, self.key, raised(*_STAGES[self.kind]))
