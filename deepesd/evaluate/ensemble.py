"""Combine the summaries of one variable's runs into biases, change signals, agreement and spread."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np
import xarray as xr

from deepesd.days import Period
from deepesd.evaluate import statistics
from deepesd.evaluate.indices import INDICES
from deepesd.evaluate.scores import difference, is_relative
from deepesd.evaluate.sites import Regions, ratio
from deepesd.evaluate.summary import extreme_change
from deepesd.targets import target_variable

HISTORICAL, EVALUATION = "historical", "evaluation"
RAW_GCMS, RCMS = "Raw GCMs", "RCMs"

SOURCES = {
    "GCM": "driver",
    "training seed": "seed",
    "predictor set": "predictors",
    "method": "method",
    "sampling": "realization",
}

WARMING = "warming level"  # stands for a scenario, where periods are levels of global warming
_FAR_OFF_SHARE = 0.05  # of the sites
_DEPARTURE_SHARE = 0.25  # of the driver's change; a departure must exceed this as well as the variable's own limit


@dataclass(frozen=True, order=True)
class EnsembleMember:
    """A driving run as it is (`gcm`), through a regional model (`rcm`), or through one of our models."""

    kind: Literal["downscaled", "gcm", "rcm"]
    driver: str  # such as "CNRM-CM5 r1i1p1"; the same text joins a member to its raw GCM
    model: str = ""  # the downscaling model's or the RCM's name
    realization: int = 1
    # How a downscaling model was made, to tell the sources of spread apart.
    method: str = ""
    predictors: str = ""
    seed: int = 0

    @property
    def ensemble(self) -> str:
        return {"downscaled": f"Downscaled ({self.model})", "gcm": RAW_GCMS, "rcm": RCMS}[self.kind]

    @property
    def gcm(self) -> str:
        """What has one vote in its ensemble, however many runs it has."""
        return self.driver.partition(" ")[0]

    @property
    def simulation(self) -> str:
        """Its run, which its realizations share."""
        return f"{self.model} / {self.driver}" if self.kind == "rcm" else self.driver

    @property
    def label(self) -> str:
        return f"{self.ensemble}: {self.simulation}" + (f" #{self.realization}" if self.realization > 1 else "")


@dataclass(frozen=True)
class Run:
    """One experiment of a member, from `summarize`. A historical run has one period: the baseline."""

    member: EnsembleMember
    variable: str
    experiment: str
    summary: xr.Dataset


def spread_by_source(members: Sequence[EnsembleMember], values: np.ndarray) -> dict[str, np.ndarray]:
    """The pooled standard deviation of values (member, ...) among members that differ in one source alone.

    A source in which no two downscaled members differ alone is left out, since its share cannot be told.
    """
    result = {}
    for source, attribute in SOURCES.items():
        groups: dict[tuple, dict[object, list[int]]] = defaultdict(dict)
        for number, member in enumerate(members):
            if member.kind == "downscaled":
                others = tuple(getattr(member, name) for name in SOURCES.values() if name != attribute)
                groups[others].setdefault(member.gcm if source == "GCM" else getattr(member, attribute), []).append(
                    number
                )
        varied = [
            np.stack([statistics.mean(np.moveaxis(values[runs], 0, -1)) for runs in group.values()], axis=-1)
            for group in groups.values()
            if len(group) > 1
        ]
        if varied:
            squares = np.sum([np.nansum(statistics.departures(group) ** 2, axis=-1) for group in varied], axis=0)
            freedom = np.sum([np.maximum(np.isfinite(group).sum(axis=-1) - 1, 0) for group in varied], axis=0)
            result[source] = np.sqrt(ratio(squares, freedom))
    return result


def combine(runs: Sequence[Run], observed: xr.Dataset | None, regions: Regions) -> xr.Dataset:
    """The statistics of one variable, with maps along `site`. `observed` summarizes the baseline.

    What a member lacks, such as a scenario or its historical run, is NaN.
    """
    variable, members = runs[0].variable, sorted({run.member for run in runs})
    names = target_variable(variable).summary_indices
    scenarios = [run for run in runs if run.experiment != HISTORICAL]
    futures = sorted({(run.experiment, str(each)) for run in scenarios for each in run.summary["period"].values})
    historical, future = _stacked(runs, [run.summary["maps"].values for run in runs], futures)
    truth = np.full_like(historical[0], np.nan) if observed is None else observed["maps"].values[0]
    bias, area_bias = _differences(historical, truth, variable, regions)
    change, area_change = _differences(future, historical[:, None], variable, regions)
    result = xr.Dataset(
        {
            "observed": (("index", "site"), truth),
            "historical": (("member", "index", "site"), historical),
            "bias": (("member", "index", "site"), bias),
            "area_bias": (("member", "index", "region"), area_bias),
            "area_absolute_bias": (("member", "index", "region"), regions.mean(np.abs(bias))),
            "change": (("member", "future", "index", "site"), change),
            "area_change": (("member", "future", "index", "region"), area_change),
            "driver_change": (("member", "future", "index", "region"), _of_drivers(members, area_change)),
        },
        {
            "index": list(names),
            "region": list(regions.names),
            "future": np.array([" ".join(each) for each in futures], str),
            "scenario": ("future", np.array([scenario for scenario, _ in futures], str)),
            "period": ("future", np.array([period for _, period in futures], str)),
            "member": [member.label for member in members],
            "member_ensemble": ("member", [member.ensemble for member in members]),
            **{
                name: ("member", [getattr(member, name) for member in members])
                for name in ("kind", "gcm", "driver", "simulation", "realization")
            },
        },
        {"variable": variable, "months": runs[0].summary.attrs["months"]},
    )
    of_the_mean = partial(difference, index="mean", variable=variable)
    seasons = dict.fromkeys(runs[0].summary["season"].values, of_the_mean)
    extremes = {name: partial(extreme_change, name=name) for name in runs[0].summary["extreme"].values}
    for kind, maps, dim, changes in (
        ("seasonal", "seasonal", "season", seasons),
        ("extreme", "extremes", "extreme", extremes),
    ):
        found = _changes_in_turn(result, runs, regions, name=maps, dim=dim, changes=changes)
        result.update(found.rename({name: f"{kind}_{name}" for name in found.data_vars}))
    result.update(_ensemble_means(result))
    result.update(_series(runs, observed))
    result.update(_noise(result, runs))
    for name, values in (("spread", result["change"]), ("area_spread", result["area_change"])):
        spread = spread_by_source(members, values.values)
        stacked = np.reshape(list(spread.values()), (len(spread), *values.shape[1:]))  # there may be no source
        result[name] = (("source", *values.dims[1:]), stacked)
    return result.assign_coords(source=np.array(list(spread), str))


def by_simulation(values: xr.DataArray, ensemble: str) -> xr.DataArray:
    """One ensemble's values along `simulation`, with the realizations of each averaged."""
    chosen = values.isel(member=values["member_ensemble"].values == ensemble).transpose(..., "member")
    labels = chosen["simulation"].values
    names = list(dict.fromkeys(labels))
    means = np.stack([statistics.mean(chosen.values[..., labels == name]) for name in names], axis=-1)
    gcms = dict(zip(labels, chosen["gcm"].values, strict=True))
    coords: dict = {name: coord for name, coord in chosen.coords.items() if "member" not in coord.dims}
    coords |= {"simulation": names, "gcm": ("simulation", list(gcms.values()))}
    return xr.DataArray(means, coords, (*chosen.dims[:-1], "simulation"))


def by_gcm(values: xr.DataArray, ensemble: str) -> xr.DataArray:
    """One ensemble's values along `gcm`, with the runs of each averaged. Their mean gives each GCM one vote."""
    runs = by_simulation(values, ensemble)
    names = list(dict.fromkeys(runs["gcm"].values))
    means = np.stack([statistics.mean(runs.values[..., runs["gcm"].values == name]) for name in names], axis=-1)
    coords: dict = {name: coord for name, coord in runs.coords.items() if "simulation" not in coord.dims}
    return xr.DataArray(means, coords | {"gcm": names}, (*runs.dims[:-1], "gcm"))


def mean_and_agreement(values: xr.DataArray, ensemble: str) -> tuple[np.ndarray, np.ndarray]:
    """Give an ensemble's mean, and the share of the votes with its sign. A GCM's runs share its one vote."""
    runs = by_simulation(values, ensemble)
    is_counted, gcms = np.isfinite(runs.values), runs["gcm"].values
    votes = is_counted / np.maximum(is_counted @ (gcms[:, None] == gcms).astype(np.float32), 1)
    total = votes.sum(axis=-1).round()
    mean = ratio((votes * np.nan_to_num(runs.values)).sum(axis=-1), total)
    agreeing = (votes * (np.sign(runs.values) == np.sign(mean)[..., None])).sum(axis=-1)
    return mean.astype(np.float32), ratio(agreeing, np.where(total > 1, total, 0)).astype(np.float32)


def departs(combined: xr.Dataset) -> xr.DataArray:
    """Where (member, future, index, region) a downscaled run's change is far from its driver's, and not by chance."""
    return departure(combined) > 1


def departure(combined: xr.Dataset) -> xr.DataArray:
    """The distance from the driver's change, where 1 is just tolerated or just within chance. Zero if not judged."""
    distance, tolerated = _distance_and_tolerance(combined)
    return (distance / np.fmax(tolerated, 2 * combined["departure_noise"])).fillna(0)


def follows(combined: xr.Dataset) -> xr.DataArray:
    """Where the change is near the driver's, and enough years are at hand to say so."""
    distance, tolerated = _distance_and_tolerance(combined)
    return distance + combined["departure_noise"] <= tolerated


def _distance_and_tolerance(combined: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray]:
    """A run's realizations are averaged, since they differ only by chance."""
    variable, driver = combined.attrs["variable"], combined["driver_change"]
    runs = np.char.add(combined["member_ensemble"].values, combined["simulation"].values)
    changes = np.moveaxis(combined["area_change"].values, 0, -1)
    own = driver.copy(data=np.stack([statistics.mean(changes[..., runs == run]) for run in runs]))
    limit = target_variable(variable).notable_departure * xr.where(combined["index"] == "mean", 0.5, 1)
    # A frequency or a spell has other units than the limit.
    judged = [name for name in combined["index"].values if INDICES[name].units is None]
    is_judged = (combined["kind"] == "downscaled") & combined["index"].isin(judged)
    return abs(own - driver).where(is_judged), (_DEPARTURE_SHARE * abs(driver)).clip(limit)


def _noise(result: xr.Dataset, runs: Sequence[Run]) -> xr.Dataset:
    """Take standard errors from the spread of the years: of a run's departure from its driver, and of its bias.

    A downscaled year shares its weather with its driver's, so only the difference between the two is noise.
    """
    members, variable = sorted({run.member for run in runs}), result.attrs["variable"]
    is_ratio = np.array([is_relative(index, variable) for index in result["index"].values])[:, None, None]
    yearly, observed = (
        np.where(is_ratio, 100 * np.log(np.where(each > 0, each, np.nan)), each)
        for each in (result["yearly"].values, result["observed_yearly"].values)
    )
    paired, experiments = yearly - _of_drivers(members, yearly), list(result["experiment"].values)

    def variance_of_mean(values: np.ndarray, period: str) -> np.ndarray:
        own = values[..., np.isin(result["year"].values, Period.parse(period).years)]
        count = np.isfinite(own).sum(axis=-1)
        return ratio(np.nansum(statistics.departures(own) ** 2, axis=-1), np.where(count > 2, count * (count - 1), 0))

    departure_noise, bias_noise = (
        np.full(result["area_change"].shape, np.nan),
        np.full(result["area_bias"].shape, np.nan),
    )
    if baseline := next((str(run.summary["period"].item()) for run in runs if run.experiment == HISTORICAL), None):
        past = experiments.index(HISTORICAL)
        bias_noise = np.sqrt(variance_of_mean(yearly[:, past], baseline) + variance_of_mean(observed, baseline))
        for number, (scenario, period) in enumerate(
            zip(result["scenario"].values, result["period"].values, strict=True)
        ):
            if scenario != WARMING:
                future = variance_of_mean(paired[:, experiments.index(scenario)], period)
                departure_noise[:, number] = np.sqrt(future + variance_of_mean(paired[:, past], baseline))
    return xr.Dataset(
        {
            "departure_noise": (result["area_change"].dims, departure_noise),
            "bias_noise": (result["area_bias"].dims, bias_noise),
        }
    )


def is_biased(combined: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray]:
    """Where a member's historical mean is off by more than its variable's limit, and where that is no chance."""
    whole = combined[["area_absolute_bias", "bias_noise"]].sel(index="mean").isel(region=0)
    is_large = whole["area_absolute_bias"] > target_variable(combined.attrs["variable"]).notable_historical_bias
    return is_large, is_large & (whole["area_absolute_bias"] > 2 * whole["bias_noise"])


def far_off_sites(combined: xr.Dataset, ensemble: str) -> np.ndarray:
    """List the sites whose historical mean is off by twice the limit, the worst first, if too many for chance."""
    sizes = np.abs(combined["ensemble_bias"].sel(ensemble=ensemble, index="mean").values)
    count = (sizes > 2 * target_variable(combined.attrs["variable"]).notable_historical_bias).sum()
    return np.argsort(-sizes)[: count if count >= _FAR_OFF_SHARE * np.isfinite(sizes).sum() else 0]


def _differences(
    values: np.ndarray, reference: np.ndarray, variable: str, regions: Regions
) -> tuple[np.ndarray, np.ndarray]:
    """Per site, and between area means: a mean of percentages would be ruled by the driest cells."""
    names = target_variable(variable).summary_indices

    def by_index(new: np.ndarray, old: np.ndarray) -> np.ndarray:
        differences = [difference(new[..., n, :], old[..., n, :], name, variable) for n, name in enumerate(names)]
        return np.stack(differences, axis=-2)

    values, reference = statistics.both_valid(values, reference)
    return by_index(values, reference), by_index(regions.mean(values), regions.mean(reference))


def _of_drivers(members: Sequence[EnsembleMember], values: np.ndarray) -> np.ndarray:
    raw = {member.driver: number for number, member in enumerate(members) if member.kind == "gcm"}
    result = np.full_like(values, np.nan)
    for number, member in enumerate(members):
        if member.kind != "gcm" and member.driver in raw:
            result[number] = values[raw[member.driver]]
    return result


def _stacked(
    runs: Sequence[Run], maps: Sequence[np.ndarray], futures: list[tuple[str, str]]
) -> tuple[np.ndarray, np.ndarray]:
    """Each run's (period, ...) maps as the members' baselines (member, ...) and futures (member, future, ...)."""
    members = sorted({run.member for run in runs})
    historical = np.full((len(members), *maps[0].shape[1:]), np.nan, np.float32)
    future = np.full((len(members), len(futures), *historical.shape[1:]), np.nan, np.float32)
    for run, values in zip(runs, maps, strict=True):
        if run.experiment == HISTORICAL:
            historical[members.index(run.member)] = values[0]
        else:
            places = [futures.index((run.experiment, period)) for period in run.summary["period"].values]
            future[members.index(run.member), places] = values
    return historical, future


def _changes_in_turn(
    combined: xr.Dataset,
    runs: Sequence[Run],
    regions: Regions,
    *,
    name: str,
    dim: str,
    changes: Mapping[str, Callable[[np.ndarray, np.ndarray], np.ndarray]],
) -> xr.Dataset:
    """The changes of the summaries' `name`. One season or extreme at a time, to hold few maps of each member."""
    members, ensembles = sorted({run.member for run in runs}), list(dict.fromkeys(combined["member_ensemble"].values))
    futures = list(zip(combined["scenario"].values, combined["period"].values, strict=True))
    area = np.full((len(members), len(futures), len(changes), len(regions.names)), np.nan)
    mean, agreement, baseline = np.full(
        (3, len(ensembles), len(futures), len(changes), regions.layout.size), np.nan, np.float32
    )
    for number, change_of in enumerate(changes.values()):
        historical, future = _stacked(runs, [run.summary[name].values[:, number] for run in runs], futures)
        new, old = statistics.both_valid(future, historical[:, None])
        area[:, :, number] = change_of(regions.mean(new), regions.mean(old))
        change = xr.DataArray(change_of(new, old), combined["member"].coords, ("member", "future", "site"))
        for position, ensemble in enumerate(ensembles):
            mean[position, :, number], agreement[position, :, number] = mean_and_agreement(change, ensemble)
            baseline[position, :, number] = mean_and_agreement(change.copy(data=old), ensemble)[0]
    of_members, of_ensembles = ("member", "future", dim, "region"), ("ensemble", "future", dim, "site")
    return xr.Dataset(
        {
            "area_change": (of_members, area),
            "driver_change": (of_members, _of_drivers(members, area)),
            "ensemble_change": (of_ensembles, mean),
            "agreement": (of_ensembles, agreement),
            "baseline": (of_ensembles, baseline),
        },
        {dim: np.array(list(changes), str)},
    )


def _ensemble_means(result: xr.Dataset) -> xr.Dataset:
    names, parts = list(dict.fromkeys(result["member_ensemble"].values)), []
    for name in names:
        mean, agreement = mean_and_agreement(result["change"], name)
        runs, gcms = (np.isfinite(along(result["change"], name).values) for along in (by_simulation, by_gcm))
        maps = ("future", "index", "site")
        part = {
            "ensemble_bias": (maps[1:], mean_and_agreement(result["bias"], name)[0]),
            "ensemble_historical": (maps[1:], mean_and_agreement(result["historical"], name)[0]),
            "ensemble_change": (maps, mean),
            "agreement": (maps, agreement),
            "simulations": ("future", runs.sum(axis=-1).max(axis=(1, 2))),
            "gcms": ("future", gcms.sum(axis=-1).max(axis=(1, 2))),
        }
        parts.append(xr.Dataset(part))
    return xr.concat(parts, "ensemble").assign_coords(ensemble=names)


def _series(runs: Sequence[Run], observed: xr.Dataset | None) -> xr.Dataset:
    members, experiments = sorted({run.member for run in runs}), sorted({run.experiment for run in runs})
    summaries = [run.summary for run in runs] + ([] if observed is None else [observed])
    years = np.unique(np.concatenate([summary["year"].values for summary in summaries]))
    series = [summary["yearly"].reindex(year=years).values for summary in summaries]
    yearly = np.full((len(members), len(experiments), *series[0].shape), np.nan)
    for run, values in zip(runs, series, strict=False):
        yearly[members.index(run.member), experiments.index(run.experiment)] = values
    truth = np.full_like(series[0], np.nan) if observed is None else series[-1]
    return xr.Dataset(
        {
            "yearly": (("member", "experiment", "index", "region", "year"), yearly),
            "observed_yearly": (("index", "region", "year"), truth),
        },
        {"experiment": experiments, "year": years},
    )
