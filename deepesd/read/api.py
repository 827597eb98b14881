"""`open_field`: any input as a lazy xarray object."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike, fspath
from pathlib import Path
from typing import Any

import xarray as xr

from deepesd.days import Period
from deepesd.errors import InputError
from deepesd.read.field import Field, grid_of
from deepesd.read.formats.given import GivenDataset
from deepesd.read.series import assets_of, find_headers
from deepesd.read.store import Asset
from deepesd.regrid.weights import METHODS
from deepesd.variables import lookup

Name = str | PathLike[str]


def open_field(
    files: Name | Sequence[Name] | xr.Dataset | xr.DataArray,
    variable: str,
    *,
    period: str | None = None,
    units: str | None = None,
    like: Name | xr.Dataset | xr.DataArray | None = None,
    method: str | None = None,
    name: str | None = None,
    stations: Name | None = None,
    shift: int = 0,
    accumulation: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> xr.DataArray:
    """Open one daily variable from any supported files or xarray object, lazily and in CMIP units.

    Parameters
    ----------
    files : str, path, a list of them, xarray.Dataset or xarray.DataArray
        Files, globs, folders or URLs, or data from anywhere. A Dataset is the surer, as it keeps the time bounds.
    variable : str
        A canonical name, such as `tas`, `pr` or `ta850`.
    period : str, optional
        `START/END`, as in `1979/2005`.
    units, name : str, optional
        The true units and the variable's name in the files, where their metadata do not tell.
    like : str, path, xarray.Dataset or xarray.DataArray, optional
        A file or object whose grid to regrid to.
    method : str, optional
        With `like`: `nearest` (the default), `bilinear`, `conservative`, one of them after `xesmf-`, or a weight file.
    stations : str or path, optional
        The list that gives the positions of a table's stations.
    shift : int
        Days to add to every date.
    accumulation : str, optional
        The window that totals of rain cover, where the files do not tell, as the recipe's source key.
    storage_options : dict, optional
        For fsspec, such as `{"anon": True}` for a public S3 bucket.

    Returns
    -------
    xarray.DataArray
        Along `time` and the grid's or the stations' dimensions, in the files' own calendar.

    Raises
    ------
    InputError
        If the variable is not found, or a file could mean two things.

    Examples
    --------
    >>> tas = deepesd.open_field("deepesd-demo/synthetic/observations/*.nc", "tas", period="2000")
    """
    lookup(variable)
    if method and like is None:
        raise InputError(f"the method {method} needs a grid to regrid to: give --like")
    if method and method.removeprefix("xesmf-") not in METHODS and not Path(method).is_file():
        raise InputError(
            f"the method {method!r} is not {', '.join(METHODS)}, one of them after xesmf-, or a weight file"
        )
    stated = Asset(
        "",
        variable=name,
        units=units,
        shift=shift,
        accumulation=accumulation,
        storage_options=json.dumps(storage_options, sort_keys=True) if storage_options else "",
        stations=fspath(stations) if stations else None,
    )
    if isinstance(files, xr.Dataset | xr.DataArray):
        assets = [_given_asset(files, stated, unnamed=name or variable)]
    else:
        assets = assets_of(as_names(files), stated)
    regrid = None
    if like is not None:
        pattern = _given_asset(like, Asset("")) if isinstance(like, xr.Dataset | xr.DataArray) else fspath(like)
        regrid = grid_of(pattern), method or "nearest"
    span = Period.parse(str(period)) if period else None
    return Field.of(find_headers(assets, [variable]), variable, span, regrid=regrid).lazy()


def as_names(files: Name | Sequence[Name]) -> list[str]:
    """List one or several paths, globs or URLs as text."""
    return [fspath(file) for file in ([files] if isinstance(files, str | PathLike) else files)]


def _given_asset(data: xr.Dataset | xr.DataArray, stated: Asset, unnamed: str = "field") -> Asset:
    is_array = isinstance(data, xr.DataArray)
    given = GivenDataset.of(data.to_dataset(name=data.name or unnamed) if isinstance(data, xr.DataArray) else data)
    return replace(stated, location=given.title, given=given, named=is_array)
