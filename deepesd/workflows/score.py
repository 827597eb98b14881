"""`indices` and `score`: the VALUE measures of any files, with no recipe."""

from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

import xarray as xr

from deepesd.evaluate.indices import indices
from deepesd.evaluate.scores import scores
from deepesd.publish.saving import open_predictions, save
from deepesd.read.api import open_field
from deepesd.read.store import is_table
from deepesd.targets import target_variable

FORMAT = {"deepesd_format_version": "1"}


def write_indices(
    files: Sequence[str], variable: str, output: Path, *, period: str | None, units: str | None, stations: Path | None
) -> xr.Dataset:
    found = indices(open_field(files, variable, period=period, units=units, stations=stations), variable)
    save(found.assign_attrs(FORMAT), output, _inputs(files, stations))
    return found


def write_scores(
    observed: str,
    predicted: str,
    variable: str,
    output: Path,
    *,
    period: str | None,
    units: str | None,
    stations: Path | None,
) -> xr.Dataset:
    """`units` and `stations` describe whichever of the two is a table, and the observations if neither is."""
    tables = [name for name in (observed, predicted) if is_table(name)] or [observed]
    truth, guess = (
        open_field(name, variable, period=period, units=units, stations=stations)
        if name in tables
        else open_field(name, variable, period=period)
        for name in (observed, predicted)
    )
    with ExitStack() as stack:
        probability = None
        if target_variable(variable).has_dry_days and Path(predicted).is_file():
            with suppress(OSError, ValueError):  # only a validation file has one, and others may not be NetCDF
                probability = stack.enter_context(open_predictions(Path(predicted))).get("wet_probability")
        found = scores(truth, guess, variable, probability)
    save(found.assign_attrs(FORMAT), output, _inputs([observed, predicted], stations))
    return found


def _inputs(files: Sequence[str], stations: Path | None) -> list[str]:
    return [*files, str(stations)] if stations else list(files)
