"""Zarr stores, and kerchunk references, which make other files look like one."""

import json
import struct
import warnings
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from deepesd.errors import InputError
from deepesd.read import remote
from deepesd.read.formats.arrays import Store
from deepesd.read.formats.datasets import from_groups

if TYPE_CHECKING:
    import xarray as xr
    from fsspec import AbstractFileSystem
    from zarr.abc.store import Store as ZarrStore

# `open_groups` passes over `decode_cf=False`.
_UNDECODED: dict[str, Any] = dict.fromkeys(
    ("mask_and_scale", "decode_times", "decode_timedelta", "decode_coords", "concat_characters"), False
)
_BLOSC_HEADER = struct.Struct("<2sxBIII")  # versions, and the sizes of an item, the values, a block and the chunk
_NEVER_ZERO = ("k", "kelvin", "degk", "pa", "hpa")


def zarr_arguments(location: str, options: str, marker: str) -> tuple[str, dict[str, Any]]:
    """Where the store is, and the keywords that xarray and zarr both take."""
    address, options = remote.query_as_option(location, options)
    storage = remote.options_for(address, options) if remote.is_remote(location) else None
    version = 3 if marker == "zarr.json" else 2
    return remote.whole(address), {"storage_options": storage or None, "zarr_format": version}


def open_zarr(location: str, options: str, marker: str) -> Store:
    from zarr.storage import FsspecStore, LocalStore

    address, arguments = zarr_arguments(location, options, marker)
    version = arguments["zarr_format"]
    if not remote.is_remote(location):
        return _open(LocalStore(address, read_only=True), location, zarr_format=version)
    connect = partial(FsspecStore.from_url, address, arguments["storage_options"], read_only=True)
    return remote.retried(location, lambda: _open(connect(), location, zarr_format=version), options)


def _refusing_cut_chunks(store: "ZarrStore") -> "ZarrStore":
    """Blosc does not notice that a chunk is cut short, and takes whatever follows it in memory."""
    from zarr.storage import WrapperStore

    class WholeChunks(WrapperStore):
        async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
            chunk = await super().get(key, prototype, byte_range)
            if chunk is not None and byte_range is None and len(chunk) >= _BLOSC_HEADER.size:
                mark, item, plain, block, packed = _BLOSC_HEADER.unpack(chunk[: _BLOSC_HEADER.size].to_bytes())
                if (
                    mark == b"\x02\x01"
                    and item in (1, 2, 4, 8)
                    and block <= plain
                    and len(chunk) < packed <= plain + 16
                ):
                    raise OSError(f"its chunk {key} has {len(chunk):,} of {packed:,} bytes")
            return chunk

    return WholeChunks(store)


def _keep_zeros(dataset: "xr.Dataset") -> None:
    """Zarr 2 has one fill value for gaps and for chunks that were not written, and zarr-python's default is 0."""
    for variable in dataset.variables.values():
        attrs = variable.attrs
        is_impossible = str(attrs.get("units")).lower() in _NEVER_ZERO and "add_offset" not in attrs
        if np.array_equal(attrs.get("_FillValue", np.nan), 0) and not is_impossible:
            del attrs["_FillValue"]


def _open(store: "ZarrStore", location: str, **arguments: Any) -> Store:
    import xarray as xr

    store = _refusing_cut_chunks(store)
    with warnings.catch_warnings(action="ignore"):  # metadata that is not consolidated is no fault
        try:
            groups = xr.open_groups(store, engine="zarr", **_UNDECODED, **arguments)  # type: ignore[arg-type]
        except (ValueError, KeyError) as error:
            cause = remote.without_secrets(str(error))
            raise InputError(f"{location} cannot be read as a Zarr store: {cause}") from None
    if remote.is_http(location) and not any(dataset.variables for dataset in groups.values()):
        raise InputError(f"{location} shows no array: its server lists no folder, so consolidate its metadata")
    for dataset in groups.values() if arguments["zarr_format"] == 2 else ():
        _keep_zeros(dataset)
    return from_groups(groups, location)


def read_references(location: str, options: str) -> Mapping[str, Any]:
    """For each Zarr key its content, or the file and the bytes that hold it."""
    import fsspec
    from fsspec.implementations.reference import LazyReferenceMapper

    own = (
        json.dumps(stated["target_options"]) if "target_options" in (stated := json.loads(options or "{}")) else options
    )

    def read(system: "AbstractFileSystem", path: str) -> Mapping[str, Any]:
        if not path.endswith(".json") and not remote.split_query(location)[1] and system.exists(f"{path}/.zmetadata"):
            return _written(LazyReferenceMapper(path, fs=system, engine="pyarrow"))
        text = system.cat_file(path)
        try:
            content = json.loads(text)
            if content.get("gen"):  # fsspec would leave these chunks out, and Zarr fill them in
                raise InputError(f"{location} generates its references with `gen`: write them out in full")
            references = fsspec.filesystem("reference", fo=content, fs=fsspec.filesystem("file")).references
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(f"{location} cannot be read as kerchunk references ({type(error).__name__})") from None
        if ".zgroup" not in references:
            raise InputError(f"{location} is JSON, but holds no kerchunk references")
        return references

    if remote.is_remote(location):
        return remote.ask(remote.extended(location, ""), own, read)
    return read(fsspec.filesystem("file"), str(Path(location).absolute()))


def _written(table: Mapping[str, Any]) -> dict[str, Any]:
    """Parquet references have a row for every chunk, with no file for one that was never written."""
    entries = {key: table.get(key) for key in table}  # its own `items` pairs keys with other keys' values
    return {
        key: entry
        for key, entry in entries.items()
        if isinstance(entry, bytes) or (entry and isinstance(entry[0], str))
    }


def targets_of(references: Mapping[str, Any]) -> list[str]:
    """The files that the references point into."""
    return sorted({entry[0] for entry in references.values() if isinstance(entry, list | tuple) and entry[0]})


def target_options(options: str) -> str:
    """kerchunk and intake-esm call the options for those files `remote_options`."""
    stated = json.loads(options or "{}")
    return json.dumps(stated["remote_options"]) if "remote_options" in stated else options


def open_references(location: str, options: str) -> Store:
    import fsspec
    from zarr.storage import FsspecStore

    references = read_references(location, options)
    targets = targets_of(references)
    remotes = {target.partition("://")[0]: target for target in targets if remote.is_remote(target)}
    systems = {}
    for protocol, target in remotes.items():
        arguments = remote.options_for(target, target_options(options))
        try:
            systems[protocol] = fsspec.filesystem(protocol, asynchronous=True, **arguments)
        except (ImportError, ValueError, TypeError) as error:
            raise remote.NoAnswerError(remote.without_secrets(str(error), options)) from None
    system = fsspec.filesystem("reference", fo=references, fs=_awaitable(systems), asynchronous=True)
    store = FsspecStore(system, read_only=True, path="")
    # The files, and not the list of them, are what may fail to answer.
    return _open(store, remote.shown(next(iter(remotes.values()), location)), zarr_format=2, consolidated=False)


def _awaitable(systems: dict[str, "AbstractFileSystem"]) -> dict[str | None, "AbstractFileSystem"]:
    import fsspec
    from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper

    every: dict[str | None, AbstractFileSystem] = {None: fsspec.filesystem("file")}
    every |= systems.items()
    return {
        protocol: system if system.async_impl else AsyncFileSystemWrapper(system, asynchronous=True)
        for protocol, system in every.items()
    }
