"""The undecoded view that every format gives, and CF's rules for unpacking it."""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import netCDF4
import numpy as np

log = logging.getLogger(__name__)
_GAP_CODES = 8  # more different values than this are data


IS_GRIB = "deepesd_is_grib"  # an attribute of a store that was opened from GRIB itself


@dataclass(frozen=True)
class Array:
    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    attrs: dict[str, Any]
    get: Callable[[Any], Any]
    chunks: tuple[int, ...] | None = None
    axis: str = ""  # X, Y, Z or T, if its attributes say that it is one

    def text(self, attribute: str) -> str:
        return str(self.attrs.get(attribute, "")).strip(" \t\r\n\0")

    def numbers(self) -> np.ndarray:
        """All values as unpacked float64, for coordinates. Their valid range is ignored, as it is often outdated."""
        return self._numbers.copy()

    @cached_property
    def _numbers(self) -> np.ndarray:
        return self._without_fills(as_numbers(self.get(...)), np.float64)

    def unpack(self, raw: np.ndarray, dtype: type) -> np.ndarray:
        """The values that stored numbers stand for. Fill values, and those outside the valid range, become NaN."""
        values = self._without_fills(raw, dtype)
        if not {"valid_range", "valid_min", "valid_max"}.intersection(self.attrs):
            return values
        stored, present = self._unsigned(raw), ~np.isnan(values)
        invalid = self._outside_valid_range(stored) & present
        if np.array_equal(invalid, present) and len(np.unique(stored[invalid])) > _GAP_CODES:
            log.warning("the valid range of %s is ignored: it holds no value, as after a change of units", self.name)
        else:
            values[invalid] = np.nan
        return values

    def _unsigned(self, raw: np.ndarray) -> np.ndarray:
        unsigned = raw.dtype.kind == "i" and self.text("_Unsigned").lower() == "true"
        return raw.view(raw.dtype.str.replace("i", "u")) if unsigned else raw

    def _packing(self) -> tuple[np.float64, np.float64] | None:
        scale, offset = (self.attrs.get(key) for key in ("scale_factor", "add_offset"))
        if scale is None and offset is None:
            return None
        return _decimal(1 if scale is None else scale), _decimal(offset or 0)

    def _without_fills(self, raw: np.ndarray, dtype: type) -> np.ndarray:
        fills = [as_numbers(self.attrs[key]).ravel() for key in ("_FillValue", "missing_value") if key in self.attrs]
        if "_FillValue" not in self.attrs and raw.dtype.itemsize > 1:  # what the library leaves where nobody wrote
            fills.append(np.ravel(netCDF4.default_fillvals.get(raw.dtype.str[1:], [])))
        values = self._unsigned(raw)
        if packing := self._packing():
            values = values * packing[0] + packing[1]
        with np.errstate(over="ignore"):
            values = np.array(values, dtype)
            for fill in np.concatenate(fills).astype(float) if fills else ():
                values[raw == (raw.dtype.type(fill) if raw.dtype.kind == "f" else fill)] = np.nan
        return values

    def _limits(self) -> list[np.ndarray]:
        """The least and the greatest valid number, each in the type that the file gives it; NaN if there is none."""
        stated = self.attrs.get("valid_range", ())
        both = as_numbers(stated.strip("[]() ").replace(",", " ").split() if isinstance(stated, str) else stated)
        if both.size == 2:
            return list(both.reshape(2, 1))
        return [as_numbers(self.attrs.get(key, np.nan)).ravel()[:1] for key in ("valid_min", "valid_max")]

    def _outside_valid_range(self, stored: np.ndarray) -> np.ndarray:
        limits = self._limits()
        numbers = np.array([limit[0] if limit.size else np.nan for limit in limits], float)
        if stored.dtype.kind == "f":
            with np.errstate(over="ignore"):
                return _outside(stored, numbers.astype(stored.dtype))
        if self.text("_Unsigned").lower() == "true":
            numbers[numbers < 0] += 2.0 ** (8 * stored.dtype.itemsize)
        packing = self._packing()
        if not packing or not any(limit.dtype.kind == "f" and np.isfinite(limit).any() for limit in limits):
            return _outside(stored, numbers)
        # CF wants packed limits. Floats beside packed integers are mostly unpacked ones, as NCEP's are.
        scale, offset = packing
        unpacked = np.array([_decimal(limit) if limit.size else np.nan for limit in limits])
        outside = _outside(stored * scale + offset, unpacked, slack=0.5001 * abs(scale))
        known, span = numbers[np.isfinite(numbers)], np.iinfo(stored.dtype)
        could_be_packed = ((known % 1 == 0) & (known >= span.min) & (known <= span.max)).all()
        return outside & _outside(stored, numbers) if could_be_packed else outside


def _outside(values: np.ndarray, limits: np.ndarray, slack: float = 0) -> np.ndarray:
    low, high = limits[::-1] if limits[0] > limits[1] else limits
    return (values < low - slack) | (values > high + slack)


def as_numbers(stated: Any) -> np.ndarray:
    """Attributes and labels may be text, such as "-999.f". What is no number becomes NaN."""
    values = np.asarray(stated)
    if values.dtype.kind in "biuf":
        return values
    result = np.full(values.shape, np.nan)
    for position, text in np.ndenumerate(values):
        with suppress(ValueError, TypeError):
            result[position] = float(text.strip().removesuffix("f") if isinstance(text, str) else text)
    return result


def _decimal(number: Any) -> np.float64:
    """A float32 scale of 0.1 means 0.1, and not 0.10000000149."""
    return np.float64(str(as_numbers(number).flat[0]))


@dataclass(frozen=True)
class Store:
    attrs: dict[str, Any]
    arrays: dict[str, Array]
    hdf5: str | None = None  # a local path whose chunks can be read directly

    def text(self, *attributes: str) -> str:
        """The first of these global attributes that the file has."""
        return next((str(self.attrs[name]).strip() for name in attributes if name in self.attrs), "")
