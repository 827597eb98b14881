"""Keep headers in the cache, so that a file is opened for planning only once. Deleting them is always safe.

An entry is JSON under gzip, whose CRC shows damage. Only the classes in `_CLASSES` are built from it.
"""

import base64
import gzip
import json
import math
import os
import time
import zlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields, is_dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from deepesd.errors import InputError
from deepesd.read.accumulation import Totals
from deepesd.read.header import Header, inspect
from deepesd.read.horizontal import GridLayout
from deepesd.read.store import Asset, UnreachableError, identity
from deepesd.read.timeaxis import TimeAxis, Window
from deepesd.regrid.grid import Grid
from deepesd.revisions import reader_version
from deepesd.storage import digest

if TYPE_CHECKING:
    from deepesd.compute.executor import Executor

_TRIAL_SECONDS = 0.3
Inspection = tuple[list[Header], dict[str, str]]  # as `inspect` gives it

FORMAT_VERSION = 2
DAMAGE = (OSError, EOFError, zlib.error, ValueError, KeyError, TypeError)
_CLASSES = {kind.__name__: kind for kind in (Grid, GridLayout, TimeAxis, Totals, Window)}


class HeaderQuery(NamedTuple):
    asset: Asset
    channels: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class HeaderCache:
    """One entry for each file and set of channels, and one for each grid, which thousands of files may share.

    Entries need no lock. Two shards write the same bytes, and an entry that is not whole counts as absent.
    """

    folder: Path
    _loaded: dict[HeaderQuery, Inspection | UnreachableError] = field(default_factory=dict)
    _layouts: dict[str, GridLayout] = field(default_factory=dict)

    def __reduce__(self) -> tuple[type, tuple[Path]]:
        """Travels to a worker without what it has loaded."""
        return HeaderCache, (self.folder,)

    def inspect(self, query: HeaderQuery) -> Inspection:
        """As `inspect`. An error is not kept, since its cause may pass."""
        if not self.load(query):
            self.read(query)
        found = self._loaded.pop(query)
        if isinstance(found, UnreachableError):
            raise found
        return found

    def load(self, query: HeaderQuery) -> bool:
        """Make the answer ready for `inspect`. Returns False if the file has to be opened for it."""
        if query not in self._loaded:
            try:
                entries, absent = decode(self._entry(query).read_bytes())
                self._loaded[query] = [self._header(entry, query.asset) for entry in entries], absent
            except UnreachableError as error:
                self._loaded[query] = error
            except (InputError, *DAMAGE):
                return False
        return True

    def read(self, query: HeaderQuery) -> None:
        """Open the file, make the answer ready for `inspect`, and store it if that is possible."""
        headers, absent = self._loaded[query] = inspect(*query)
        with suppress(OSError, TypeError):  # a plan needs no right to write
            _write(self._entry(query), encode([[self._stored(header) for header in headers], absent]))

    def read_ahead(self, queries: Sequence[HeaderQuery], executor: "Executor") -> None:
        """Read the headers that are not stored yet. The first few show whether the rest is worth workers."""
        absent = [query for query in dict.fromkeys(queries) if not self.load(query)]
        start = time.monotonic()
        done = 0
        while done < len(absent) and (not done or time.monotonic() - start < _TRIAL_SECONDS):
            _store_headers((self, [absent[done]]))
            done += 1
        if done == len(absent):
            return
        seconds_each = (time.monotonic() - start) / done
        size = math.ceil(_TRIAL_SECONDS / seconds_each) or 1
        parts = [(self, absent[at : at + size]) for at in range(done, len(absent), size)]
        # The workers' results come through the folder, so without the right to write there they are of no use.
        seconds = size * seconds_each if os.access(self.folder, os.W_OK) else 0
        with executor.on_this_node() as local:
            local.map(f"reading the headers of {len(absent) - done} files", _store_headers, parts, seconds=seconds)

    def _entry(self, query: HeaderQuery) -> Path:
        stated = _fields(query.asset) | {"storage_options": ""}  # credentials change, and say nothing of the file
        key = digest(FORMAT_VERSION, reader_version(), stated, query.channels, identity(query.asset))
        return self.folder / key[:2] / f"{key}.json.gz"

    def _stored(self, header: Header) -> dict[str, object]:
        """Of the asset, which may hold secrets, only what reading has found out."""
        layout = header.layout
        name = digest(FORMAT_VERSION, reader_version(), _fields(layout) | {"grid": _fields(layout.grid)})
        if name not in self._layouts:
            _write(self.folder / "grids" / f"{name}.json.gz", encode(layout))
            self._layouts[name] = layout
        return _fields(header) | {"asset": header.asset.accumulation, "layout": name}

    def _header(self, stored: dict[str, Any], asset: Asset) -> Header:
        if (name := stored["layout"]) not in self._layouts:
            self._layouts[name] = decode((self.folder / "grids" / f"{name}.json.gz").read_bytes())
        if stored["asset"] != asset.accumulation:
            asset = replace(asset, accumulation=stored["asset"])
        stored |= {"asset": asset, "layout": self._layouts[name]}
        return Header(**stored)


def _fields(instance: Asset | Header | GridLayout | Grid) -> dict[str, object]:
    return {each.name: getattr(instance, each.name) for each in fields(instance)}


def _write(path: Path, content: bytes) -> None:
    with suppress(OSError):
        if path.read_bytes() == content:  # writing would empty it for a moment, while others read it
            return
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)


def _store_headers(task: tuple[HeaderCache, list[HeaderQuery]]) -> None:
    """Store headers. A file that cannot be read is left to `inspect`, which fails its member with the cause."""
    cache, queries = task
    for query in queries:
        with suppress(InputError):
            cache.read(query)


def encode(value: Any) -> bytes:
    """Equal values give equal bytes. Raises TypeError for what `decode` could not give back exactly."""
    return gzip.compress(json.dumps(_tagged(value)).encode(), compresslevel=1, mtime=0)


def decode(content: bytes) -> Any:
    """Raises one of `DAMAGE` unless the content is whole."""
    return json.loads(gzip.decompress(content), object_hook=_untagged)


def _tagged(value: Any) -> Any:
    """What JSON lacks becomes an object that names its kind."""
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        kind = "array" if isinstance(value, np.ndarray) else "scalar"
        return {"kind": kind, "content": [value.dtype.str, value.shape, base64.b64encode(value.tobytes()).decode()]}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list):
        return [_tagged(item) for item in value]
    if isinstance(value, tuple):
        return {"kind": "tuple", "content": [_tagged(item) for item in value]}
    if isinstance(value, dict):
        return {"kind": "dict", "content": [[_tagged(key), _tagged(item)] for key, item in value.items()]}
    if is_dataclass(value) and (kind := type(value).__name__) in _CLASSES:
        return {"kind": kind, "content": [[each.name, _tagged(getattr(value, each.name))] for each in fields(value)]}
    raise TypeError(f"a {type(value).__name__} cannot be stored in a header")


def _untagged(tagged: dict[str, Any]) -> Any:
    content = tagged["content"]
    match kind := tagged["kind"]:
        case "array" | "scalar":
            dtype, shape, text = content
            array = np.frombuffer(bytearray(base64.b64decode(text)), dtype).reshape(shape)
            return array if kind == "array" else array[()]
        case "tuple":
            return tuple(content)
        case "dict":
            return dict(content)
    return _CLASSES[kind](**dict(content))
