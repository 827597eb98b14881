"""Everything that the validation report says of one variable's models, as numbers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from deepesd.days import month_of, season_years
from deepesd.evaluate import statistics
from deepesd.evaluate.scores import scores
from deepesd.evaluate.series import TimeIndex, by_site, in_model_units, on_shared_days, time_pieces
from deepesd.evaluate.sites import layout_of, on_layout, on_same_sites, ratio
from deepesd.evaluate.spatial import spatial_structure

DETERMINISTIC, SAMPLED, OBSERVED = "deterministic", "sampled", "observed"
TEST, FOLDS = "test", "folds"  # the kinds of held-out days


@dataclass(frozen=True)
class Prediction:
    """One model's values of one variable on held-out days, always at the same sites."""

    model: str
    deterministic: xr.DataArray
    sampled: xr.DataArray | None = None  # None if they are not drawn
    wet_probability: xr.DataArray | None = None
    published: str = DETERMINISTIC  # the mode that `produce` writes
    scores: xr.Dataset | None = None  # of the deterministic values, if they are known


def assess(
    observed: xr.DataArray,
    limits: xr.DataArray | None,
    variable: str,
    predictions: Sequence[Prediction],
    held_out: str = TEST,
) -> xr.Dataset:
    """Scores, exceedances and spatial structure along `model` and `mode`, all from the same days and sites.

    `observed` covers the held-out days and `limits` are the `training_limits`, if at hand.
    """
    fields = {
        f"{each.model} {mode}": values
        for each in predictions
        for mode, values in ((DETERMINISTIC, each.deterministic), (SAMPLED, each.sampled))
        if values is not None
    }
    observed, *matched = on_shared_days(on_same_sites({"observed": observed, **fields}))
    observed, *matched = (field.transpose("time", *layout_of(field).dims) for field in (observed, *matched))
    predicted_sites = np.all([np.isfinite(field[0].compute(scheduler="synchronous")) for field in matched], axis=0)
    observed = observed.copy(data=np.where(predicted_sites, observed.data, np.nan))
    sites = by_site(lambda block: {"any": np.ones(len(block))}, [observed])["any"] == 1
    if limits is not None:
        limits = on_same_sites({"test": observed, "training": limits})[1]

    models, aligned = [], dict(zip(fields, matched, strict=True))
    for each in predictions:
        modes = []
        for mode in (DETERMINISTIC, SAMPLED):
            if (field := aligned.get(f"{each.model} {mode}")) is None:
                continue
            # Bare values, since the calendars and the last digits of the coordinates may differ.
            field = observed.copy(data=np.where(np.isfinite(observed.data), field.data, np.nan))
            found = _known_scores(each.scores, observed, sites) if mode == DETERMINISTIC else None
            if found is None:
                found = scores(observed, field, variable, each.wet_probability if mode == DETERMINISTIC else None)
            found["exceedance"] = _exceedance(field, limits, variable)
            modes.append(found.assign(spatial_structure(field, variable, sites)).expand_dims(mode=[mode]))
        models.append(_stack(modes, "mode").expand_dims(model=[each.model]))
    result = _stack(models, "model").assign_coords(published=("model", [each.published for each in predictions]))
    result["observed_exceedance"] = _exceedance(observed, limits, variable)
    structure = spatial_structure(observed, variable, sites)
    result.attrs["held_out"] = held_out
    return result.assign({f"observed_{name}": values for name, values in structure.data_vars.items()})


def _stack(parts: list[xr.Dataset], dim: str) -> xr.Dataset:
    return xr.concat(parts, dim, data_vars="all", coords="minimal", compat="override", join="outer")


def _known_scores(known: xr.Dataset | None, observed: xr.DataArray, sites: np.ndarray) -> xr.Dataset | None:
    """A model's own scores at the shared sites, unless another model has narrowed the days."""
    if known is None or known.attrs["matched_days"] != observed.sizes["time"]:
        return None
    layout = layout_of(observed)
    known = known.assign_coords(layout.coords).where(on_layout(layout, sites))
    return known.assign(valid_days=known["valid_days"].fillna(0).astype(np.int32))


def training_limits(training: xr.DataArray, variable: str) -> xr.DataArray:
    """Each site's 99th percentile of the observed training days, in model units."""

    def of_block(values: np.ndarray) -> dict[str, np.ndarray]:
        return {"p99": statistics.quantiles(in_model_units(variable, values), 0.99)[0]}

    return on_layout(layout_of(training), by_site(of_block, [training])["p99"])


def _exceedance(field: xr.DataArray, limits: xr.DataArray | None, variable: str) -> xr.DataArray:
    share = layout_of(field)
    if limits is not None:
        by_sites = limits.values.ravel()
        above, days = np.zeros((2, len(by_sites)))
        for _, values in time_pieces(field):
            above += (in_model_units(variable, values) > by_sites).sum(axis=0)
            days += np.isfinite(values + by_sites.astype(np.float32)).sum(axis=0)
        share = on_layout(share, 100 * ratio(above, days))
    return share.assign_attrs(long_name="days above the training period's 99th percentile", units="%")


def stack_realizations(by_model: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """The scores of several models' realizations of one variable, along `model`."""
    layout = layout_of(next(iter(by_model.values()))["crps"])
    parts = [each.assign_coords(layout.coords).expand_dims(model=[name]) for name, each in by_model.items()]
    modes = {key: ("model", [each.attrs[key] for each in parts]) for key in ("sampling", "published_sampling")}
    return _stack(parts, "model").drop_attrs(deep=False).assign_coords(modes)


def daily_range(lowest: xr.DataArray, highest: xr.DataArray) -> dict[str, float]:
    """Describe the range between two temperatures, pooled over the days and sites that have both."""
    lowest, highest = on_shared_days(on_same_sites({"lower": lowest, "upper": highest}))
    lowest, highest = (field.transpose("time", *layout_of(field).dims) for field in (lowest, highest))
    edges = np.arange(-20.05, 80, 0.1)  # no value that is reported in tenths lies on an edge
    counts = np.zeros(len(edges) - 1)
    for _, ranges in time_pieces(highest.copy(data=highest.data - lowest.data)):
        counts += np.histogram(ranges[np.isfinite(ranges)], edges)[0]
    centres = edges[:-1] + 0.05
    shares = ratio(counts, counts.sum())
    return {
        "values": counts.sum(),
        "mean": shares @ centres,
        "sd": np.sqrt(shares @ centres**2 - (shares @ centres) ** 2),
        "p999": centres[np.argmax(np.cumsum(shares) >= 0.999)],
        "percent_under_1": 100 * shares[centres < 0.95].sum(),
    }


def violations_by_year(lower: xr.DataArray, upper: xr.DataArray) -> xr.DataArray:
    """The per cent of each year's days and sites on which `lower` exceeds `upper`, of those that have both.

    A season that crosses the new year counts to the year in which it ends.
    """
    lower, upper = on_shared_days(on_same_sites({"lower": lower, "upper": upper}))
    lower, upper = (field.transpose("time", *layout_of(field).dims) for field in (lower, upper))
    days = TimeIndex.of(lower).days
    crossed, compared = np.zeros((2, len(days)))
    for piece, excess in time_pieces(lower.copy(data=lower.data - upper.data)):
        crossed[piece], compared[piece] = (excess > 0).sum(axis=1), np.isfinite(excess).sum(axis=1)
    years, year_of_day = np.unique(season_years(days, np.unique(month_of(days)).tolist()), return_inverse=True)
    share = 100 * ratio(np.bincount(year_of_day, crossed), np.bincount(year_of_day, compared))
    return xr.DataArray(share, {"year": years}, "year", attrs={"long_name": "values out of order", "units": "%"})
