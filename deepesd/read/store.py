"""Files of any format, local or remote, behind one undecoded view."""

import errno
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from deepesd.errors import InputError
from deepesd.read import remote
from deepesd.read.formats import detect, stamps
from deepesd.read.formats.arrays import Array, Store, as_numbers
from deepesd.read.formats.datasets import from_xarray, open_hdf5
from deepesd.read.formats.detect import is_zarr
from deepesd.read.formats.given import GivenDataset
from deepesd.read.formats.grib import open_grib
from deepesd.read.formats.netcdf import HDF5, open_netcdf
from deepesd.read.formats.opendap import open_opendap
from deepesd.read.formats.zarr_stores import open_references, open_zarr
from deepesd.storage import digest

__all__ = ["Array", "Asset", "Store", "as_numbers", "identity", "is_table", "is_zarr", "open_store"]
LIBRARY_LOCK = threading.RLock()  # HDF5 is not thread-safe


@dataclass(frozen=True)
class Asset:
    """A file, and what the user says about it."""

    location: str
    variable: str | None = None
    units: str | None = None
    shift: int = 0
    named: bool = False  # the user gave this file for this one variable
    stations: str | None = None
    accumulation: str | None = None  # the window that its totals cover, where the file does not tell
    format: str | None = None  # as a catalog states it
    storage_options: str = field(default="", repr=False)  # for fsspec, as JSON, so that an asset can be hashed
    more: tuple[str, ...] = ()  # files that are read together with it: station tables, or the rest of `split_day`
    split_day: int = 0  # the one day that is meant, if its time steps lie in several files
    given: GivenDataset | None = field(default=None, repr=False)  # in place of a file

    def __post_init__(self) -> None:
        object.__setattr__(self, "location", remote.shown(self.location))  # whoever prints it shows no secret


class UnreachableError(InputError):
    """The file is not on this machine, or its server does not answer or refuses."""


class AbsentError(InputError):
    """The file is readable, but does not hold what was asked for."""


def is_table(location: str) -> bool:
    if remote.is_remote(location) or not Path(location).is_file():
        return False
    with _explained(location):
        return detect.is_text(location)


def identity(asset: Asset) -> str:
    """Changes when a file does, without reading it. Moving the folder does not change it."""
    if asset.given:
        return asset.given.identity
    locations = [asset.location, *asset.more, *filter(None, [asset.stations])]
    if is_table(asset.location):
        locations += [str(path) for stem in ("stations", "variables") if (path := beside(Path(asset.location), stem))]
    stated = [asset.variable, asset.units, asset.shift, *filter(None, [asset.accumulation])]
    return digest([_stamp(location, asset) for location in locations], *stated)


def beside(path: Path, stem: str) -> Path | None:
    """A list that describes the station table at `path`."""
    return next((found for end in ("txt", "csv") if (found := path.with_name(f"{stem}.{end}")).is_file()), None)


def _stamp(location: str, asset: Asset) -> Any:
    options = asset.storage_options
    with _explained(location):
        kind = detect.kind_of(location, options, asset.format)
        if kind == "references":
            return stamps.of_references(location, options)
        if kind == "opendap":
            return stamps.of_opendap(location, options)
        if not remote.is_remote(location):
            return stamps.of_local(Path(location))
        if kind in detect.ZARR_MARKERS:
            return stamps.of_remote_zarr(location, options, marker=kind)
        return stamps.of_remote_file(location, options)


@contextmanager
def _explained(location: str) -> Iterator[None]:
    name = remote.shown(location)
    try:
        yield
    except FileNotFoundError as error:
        raise UnreachableError(f"{name} does not exist") from error
    except remote.NoAnswerError as error:
        raise UnreachableError(f"{name} is out of reach: {error}") from error
    except (OSError, RuntimeError) as error:
        if getattr(error, "errno", None) == errno.ENOSPC:
            raise
        cause = remote.without_secrets(str(getattr(error, "strerror", None) or error))
        origin = None if remote.is_remote(location) else error  # a traceback would show the whole URL
        raise InputError(f"{name} cannot be read ({cause}): if it is damaged, fetch it again") from origin


@contextmanager
def open_store(source: Asset | str, locked: bool = True) -> Iterator[Store]:
    """Errors in reading, also inside the `with` block, name the file. A generator must leave the lock to its caller."""
    asset = source if isinstance(source, Asset) else Asset(source)
    if asset.given:  # whatever it reads from takes its own locks
        yield from_xarray(asset.given.undecoded, asset.location)
        return
    with _explained(asset.location), ExitStack() as stack:
        if locked:
            stack.enter_context(LIBRARY_LOCK)
        yield _open(asset, stack)


def attributes_of(path: Path | str) -> dict[str, str]:
    """Read a file's global attributes. One that cannot be read has none: opening its values says why."""
    with suppress(InputError), open_store(str(path)) as store:
        return store.attrs
    return {}


def _open(asset: Asset, stack: ExitStack) -> Store:
    location, options = asset.location, asset.storage_options
    kind = detect.kind_of(location, options, asset.format)
    if kind in detect.ZARR_MARKERS:
        return open_zarr(location, options, marker=kind)
    if kind == "references":
        return open_references(location, options)
    if kind == "opendap":
        return open_opendap(location, options)
    if kind == "folder":
        raise InputError(f"{location} is a folder, and not a Zarr store")
    path = location
    if remote.is_remote(location):
        if remote.is_seekable_hdf5(location, options):
            file = stack.enter_context(remote.by_ranges(location, options))
            return remote.retried(location, lambda: stack.enter_context(open_hdf5(file, location)))
        path = stack.enter_context(remote.downloaded(location, options))
    start = detect.first_bytes(path)
    detect.refuse_unreadable(location, start, asset.format)
    if start.startswith(b"GRIB") or (detect.has_suffix(location, detect.GRIB) and not start.startswith((HDF5, b"CDF"))):
        return open_grib(path, location)
    return stack.enter_context(open_netcdf(path, location, start))
