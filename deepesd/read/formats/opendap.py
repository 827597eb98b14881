"""OPeNDAP addresses, over DAP2.

pydap reads them, since the netCDF library takes an answer that is cut short for a whole one, and gives zeros.
"""

import json
import warnings
from functools import partial
from typing import Any

import numpy as np

from deepesd.read import remote
from deepesd.read.formats.arrays import Array, Store
from deepesd.read.formats.axes import axis_by_attributes
from deepesd.read.formats.detect import opendap_address


def open_opendap(location: str, options: str) -> Store:
    """Ask the server for its dataset's structure and attributes. Values are fetched when they are asked for."""
    import requests
    from pydap.client import open_url

    session = requests.Session()
    session.headers.update(json.loads(options or "{}").get("headers", {}))
    address = opendap_address(location)
    ask = partial(open_url, address, session=session, protocol="dap2", timeout=remote.TIMEOUT, user_charset="utf-8")
    with warnings.catch_warnings(action="ignore"):
        dataset = remote.retried(location, ask, options)

    arrays = {}
    for name, variable in dataset.items():
        if not hasattr(variable, "shape"):  # a structure or a sequence
            continue
        values = getattr(variable, "array", variable)  # a grid is an array with its coordinates
        dims = tuple(dim.lstrip("/") for dim in values.dims) or (name,) * len(values.shape)
        attrs = {**values.attributes, **variable.attributes}
        axis = axis_by_attributes(attrs) if len(dims) <= 1 else ""
        get = partial(_fetch, values.data, location, options)
        arrays[name] = Array(name, dims, tuple(values.shape), attrs, get=get, axis=axis)
    attrs = {name: value for name, value in dataset.attributes.items() if not isinstance(value, dict)}
    return Store(attrs | dataset.attributes.get("NC_GLOBAL", {}), arrays)


def _fetch(proxy: Any, location: str, options: str, key: Any) -> np.ndarray:
    """Fetch the block that holds what `key` selects, as DAP2 knows only slices, and select from that."""
    parts = () if key is Ellipsis else key if isinstance(key, tuple) else (key,)
    parts += (slice(None),) * (len(proxy.shape) - len(parts))
    wanted = [np.arange(size)[part] for size, part in zip(proxy.shape, parts, strict=True)]
    shape = [len(indices) for indices in wanted if indices.ndim]
    if 0 in shape:
        return np.empty(shape, proxy.dtype)
    block = tuple(slice(int(indices.min()), int(indices.max()) + 1) for indices in wanted)
    values = remote.retried(location, lambda: np.asarray(proxy[block]), options)
    for axis, indices in enumerate(wanted):
        values = values.take(np.atleast_1d(indices - indices.min()), axis)
    return values.reshape(shape).astype(values.dtype.newbyteorder("="))
