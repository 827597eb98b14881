"""The ensemble report, which says whether the projections can be trusted, and its NetCDF and CSV files."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from deepesd.attention import Attention, concern
from deepesd.errors import InputError
from deepesd.etccdi import EXTREMES
from deepesd.evaluate.ensemble import HISTORICAL, Run, by_gcm, combine, departs, far_off_sites, follows, is_biased
from deepesd.evaluate.indices import index_attrs
from deepesd.evaluate.predictors import PredictorCheck
from deepesd.evaluate.scores import difference_units
from deepesd.evaluate.sites import Regions, on_layout, unflatten
from deepesd.reports.baseline import baseline_section
from deepesd.reports.basemap import Basemap
from deepesd.reports.ensemble_sections import (
    bias_section,
    by_scenario,
    counts_in_words,
    seasons_section,
    signal_section,
    when,
    yearly_extremes_section,
)
from deepesd.reports.findings import findings_section
from deepesd.reports.page import PageSection, Report, change_units, number, some_of, variable_name, write_report
from deepesd.reports.places_and_levels import stations_section, stations_table, warming_section
from deepesd.reports.predictors import outside_table, predictor_section, rejection_table
from deepesd.reports.style import house_style
from deepesd.reports.yearly import yearly_section
from deepesd.screening.findings import Finding

_LEAST_COVERAGE = 0.9
_SHORT_CLIMATE = 15  # years
_FEW_GCMS = 3
_OTHER_SEASONS = 0.03  # share of the days that would have to move to another month

_DESCRIPTIONS = {
    "observed": "observed over the baseline",
    "historical": "simulated over the baseline",
    "bias": "bias",
    "area_bias": "bias of the area mean",
    "area_absolute_bias": "area mean of the absolute bias",
    "change": "change from the baseline",
    "area_change": "change of the area mean",
    "driver_change": "change of the area mean in the raw driving GCM",
    "ensemble_bias": "ensemble mean of the bias",
    "ensemble_change": "ensemble mean of the change",
    "agreement": "share of the votes, one for each GCM, whose change has the sign of the ensemble mean",
    "spread": "standard deviation of the change",
    "area_spread": "standard deviation of the change of the area mean",
}
_FEW_STATISTICS = ("area_change", "driver_change", "ensemble_change", "agreement")  # kept of seasons and extremes


def write_ensemble_report(
    path: Path,
    name: str,
    runs: Sequence[Run],
    observed: Mapping[str, xr.Dataset],
    regions: Mapping[str, Regions],
    *,
    checks: Sequence[PredictorCheck] = (),
    comparisons: Sequence[pd.DataFrame] = (),
    findings: Sequence[Finding] = (),
    facts: Mapping[str, str] | None = None,
    warnings: Sequence[Attention] = (),
    results: Sequence[str] = (),
    at_levels: Sequence[Run] = (),
    short_of_levels: Sequence[str] = (),
) -> Report:
    """`observed` holds the summaries of the baseline, and `regions` the sites, of each variable.

    `at_levels` are the runs at levels of global warming, and `short_of_levels` says which were left out of those.
    """
    variables = list(dict.fromkeys(run.variable for run in runs if run.member.kind == "downscaled"))
    if not variables:
        raise InputError("there is no downscaled run to report on; run `deepesd produce` first")
    sections = [
        PageSection("General", warnings=[*warnings, *_gaps(runs, observed), *_caveats(runs)], results=list(results))
    ]
    verdict: list[str] = []
    groups: dict[str, xr.Dataset] = {}
    parts: dict[str, list[pd.DataFrame]] = {"-stations": [], "-warming-levels": []}
    with house_style():
        sections += [findings_section(findings)] if findings else []
        for variable in variables:
            own = regions[variable]
            combined = combine([run for run in runs if run.variable == variable], observed.get(variable), own)
            basemap = Basemap.of(own.layout, own.sites)
            verdict += verdicts(combined)
            sections += [
                bias_section(combined, basemap, own),
                signal_section(combined, basemap, own),
                seasons_section(combined, basemap),
                yearly_extremes_section(combined, basemap),
                yearly_section(combined),
            ]
            groups[variable] = with_units(combined, own)
            tables = tables_of(combined)
            if "station" in own.layout.dims:
                sections.append(stations_section(combined, own.layout))
                tables["-stations"] = stations_table(combined, own.layout)
            if levelled := [run for run in at_levels if run.variable == variable]:
                by_level = combine(levelled, None, own)
                sections.append(warming_section(by_level, basemap))
                groups[f"{variable}-warming-levels"] = with_units(by_level, own)
                of_levels = tables_of(by_level)
                changes = pd.concat([of_levels["-change"], of_levels["-extremes"]])
                tables["-warming-levels"] = changes.drop(columns=["scenario", "departs"]).rename(
                    columns={"period": "level"}
                )
            for suffix, table in tables.items():
                table.insert(0, "variable", variable)
                parts.setdefault(suffix, []).append(table)
        if short_of_levels:
            title = "Runs that are left out of a warming level"
            sections.append(
                PageSection(
                    title, [f"{line}." for line in short_of_levels], results=[f"{title}: {some_of(short_of_levels)}."]
                )
            )
        parts["-qdm"] = list(comparisons)
        sections += [baseline_section(pd.concat(comparisons))] if comparisons else []
        parts["-ks"] = [rejection_table(check) for check in checks]
        parts["-outside"] = [outside_table(check) for check in checks]
        tables = {suffix: pd.concat(each or [pd.DataFrame()], ignore_index=True) for suffix, each in parts.items()}
        if checks:
            sites = on_layout(own.layout, own.sites)
            sections.append(predictor_section(list(checks), tables["-ks"], tables["-outside"], sites))
    groups |= {f"predictors/{check.driver}": check.tests for check in checks if check.tests}
    if len(tables["-outside"]):
        outside = tables["-outside"].astype(dict.fromkeys(("driver", "scenario", "period", "channel"), object))
        groups["training_range"] = outside.set_index(["driver", "scenario", "period", "channel"]).to_xarray()
    return write_report(
        path,
        title=f"Ensemble report for {name}",
        facts=facts or {},
        sections=sections,
        groups=groups,
        tables={suffix: None if table.empty else table for suffix, table in tables.items()},
        verdict=verdict,
        folded=True,
    )


def verdicts(combined: xr.Dataset) -> Iterator[str]:
    """For each downscaling model: how the domain's mean changes, and what the two main checks say of it."""
    variable, labels = combined.attrs["variable"], combined["member_ensemble"].values
    units, names = change_units("mean", variable), dict.fromkeys(labels[combined["kind"].values == "downscaled"])
    for name in names:
        own, changes = combined.isel(member=labels == name).sel(ensemble=[name]), []
        for part in by_scenario(own):
            last = part.sel(index="mean").isel(future=-1, region=0)
            ours, drivers = (by_gcm(last[each], name).values for each in ("area_change", "driver_change"))
            if (counted := np.isfinite(ours)).any():
                beside = counts_in_words(last, name)
                if (
                    last["area_change"].isnull() | last["driver_change"].notnull()
                ).all():  # or it would be no comparison
                    beside = f"raw drivers: {number(drivers[counted].mean(), units, signed=True)}; {beside}"
                changes.append(f"{number(ours[counted].mean(), units, signed=True)} by {when(last)} ({beside})")
        subject = variable_name(variable) if len(names) == 1 else f"{variable_name(variable)}, {name}"
        mean = "the mean" if combined.attrs["months"] == "all" else f"the mean of {combined.attrs['months']}"
        change = f"{mean} changes {'; '.join(changes)}" if changes else "there is no change to show"
        yield " ".join(filter(None, [f"{subject}: {change}.", _bias_verdict(own), _change_verdict(own)]))


def _among(flagged: xr.DataArray, judged: xr.DataArray) -> str:
    """Count runs, and not their realizations."""
    count, total = (len(set(each["simulation"].values[each.values])) for each in (flagged, judged))
    return f" in {count} of {total} runs" if total > 1 else ""


def _bias_verdict(own: xr.Dataset) -> str:
    known = own["area_absolute_bias"].sel(index="mean").isel(region=0).notnull()
    is_large, is_no_chance = is_biased(own)
    if not known.any():
        return "The historical bias of the mean is unknown."
    if is_no_chance.any():
        return f"The historical bias of the mean is large{_among(is_no_chance, known)}."
    if is_large.any():
        return "These years cannot tell whether the historical bias of the mean is large."
    if count := len(far_off_sites(own, own["ensemble"].item())):
        return f"The historical bias of the mean is small on average, but large at {count} sites."
    return "The historical bias of the mean is small."


def _change_verdict(own: xr.Dataset) -> str:
    others = ["future", "index", "region"]
    changed = own["area_change"].notnull()
    checked, departing = (changed & own["driver_change"].notnull()).any(others), departs(own)
    if departing.any():
        subject = "The change" if departing.sel(index="mean").any() else "The change of the extremes"
        return f"{subject} departs from the driver's{_among(departing.any(others), checked)}."
    if not checked.any():
        return "The change could not be checked against a driver's." if changed.any() else ""
    # Only the figure that stands beside it, the domain's mean, is said to follow.
    is_open = (changed & own["driver_change"].notnull() & ~follows(own)).sel(index="mean").isel(region=0).any("future")
    if is_open.any():
        noise = own["departure_noise"].sel(index="mean").isel(region=0)[is_open].max().item()
        units = change_units("mean", own.attrs["variable"])
        why = f"The gap has a standard error of {number(noise, units)}. " if np.isfinite(noise) else ""
        return f"{why}These years cannot tell whether the change follows the driver's{_among(is_open, checked)}."
    return (
        f"The change follows the driver's{', where that is known' if (changed.any(others) & ~checked).any() else ''}."
    )


def _gaps(runs: Sequence[Run], observed: Mapping[str, xr.Dataset]) -> Iterator[Attention]:
    """What would make a difference between two periods mean something else than a change of climate."""
    named = [(f"{run.variable} of {run.member.label}, {run.experiment}", run.summary) for run in runs]
    named += [(f"observed {variable}", summary) for variable, summary in observed.items()]
    if partial := [
        f"{name} has {share:.0%} of {period}"
        for name, summary in named
        for period, share in zip(summary["period"].values, summary["coverage"].values, strict=True)
        if share < _LEAST_COVERAGE
    ]:
        yield concern("uneven periods", f"Some periods are only partly covered: {some_of(partial)}")
    baselines = {
        (run.member, run.variable): run.summary["days"].values[0] for run in runs if run.experiment == HISTORICAL
    }
    alone, uneven = [], []
    for run in runs:
        baseline = baselines.get((run.member, run.variable))
        if baseline is None or not baseline.any():
            alone.append(run.member.label)
            continue
        for period, days in zip(run.summary["period"].values, run.summary["days"].values, strict=True):
            if not days.any():
                continue
            misplaced_share = np.abs(days / days.sum() - baseline / baseline.sum()).sum() / 2
            if misplaced_share > _OTHER_SEASONS:
                uneven.append(f"{run.experiment} {period}")
    if alone:
        yield concern("no baseline", f"Without a historical run there is no change to show for {some_of(alone)}")
    if uneven:
        yield concern(
            "uneven periods",
            f"The months are not mixed as in the baseline in {some_of(uneven)}, "
            "so part of the change is the annual cycle.",
        )


def _caveats(runs: Sequence[Run]) -> Iterator[Attention]:
    ours = [run for run in runs if run.member.kind == "downscaled"]
    if all(run.experiment == HISTORICAL for run in ours):
        return
    if (gcms := len({run.member.gcm for run in ours})) < _FEW_GCMS:
        count = "one GCM" if gcms == 1 else f"{gcms} GCMs"
        yield concern("few GCMs", f"With only {count}, the uncertainty of the change is largely unknown")
    # The best-covered month counts the years, whatever the season.
    years = [days.max() / 31 for run in ours for days in run.summary["days"].values if days.any()]
    if years and (shortest := round(min(years))) < _SHORT_CLIMATE:
        length = f"{shortest} years" if shortest > 1 else "1 year"
        yield concern(
            "short period", f"The shortest period has {length}, so much of its change may be natural variability"
        )
    raw = {(run.variable, run.member.driver, run.experiment) for run in runs if run.member.kind == "gcm"}
    if unchecked := [
        f"{run.variable} of {run.member.driver}"
        for run in ours
        if (run.variable, run.member.driver, run.experiment) not in raw
    ]:
        yield concern(
            "unchecked change", f"There is no raw GCM field to check the change against for {some_of(unchecked)}"
        )


def with_units(combined: xr.Dataset, regions: Regions) -> xr.Dataset:
    """For a file: on the grid or stations, and one variable per index, since each has its own units."""
    variable, result = combined.attrs["variable"], combined.drop_dims(["index", "season", "extreme"])
    for name, description in _DESCRIPTIONS.items():
        for index in combined["index"].values:
            attrs = index_attrs(index, variable)
            if name not in ("observed", "historical"):
                attrs["units"] = "1" if name == "agreement" else difference_units(index, variable)
            attrs["long_name"] += f": {description}"
            result[f"{index}_{name}"] = combined[name].sel(index=index, drop=True).assign_attrs(attrs)
    result.update(_yearly(combined))
    result.update(_seasons_and_extremes(combined))
    result = unflatten(result, regions.layout)
    return result.drop_dims([dim for dim, size in result.sizes.items() if not size])


def _yearly(combined: xr.Dataset) -> xr.Dataset:
    variable, result = combined.attrs["variable"], xr.Dataset()
    for index in combined["index"].values:
        attrs = index_attrs(index, variable)
        attrs["long_name"] = "yearly area mean" if index == "mean" else f"yearly area mean of the {attrs['long_name']}"
        for name in ("yearly", "observed_yearly"):
            own_name = name if index == "mean" else f"{index}_{name}"
            result[own_name] = combined[name].sel(index=index, drop=True).assign_attrs(attrs)
    return result


def _seasons_and_extremes(combined: xr.Dataset) -> xr.Dataset:
    """Without those that the data are too short for."""
    variable, result = combined.attrs["variable"], xr.Dataset()
    for name in _FEW_STATISTICS:
        described = [
            (f"seasonal_{name}", combined[f"seasonal_{name}"], "seasonal mean", difference_units("mean", variable))
        ]
        for extreme in combined["extreme"].values:
            values, entry = combined[f"extreme_{name}"].sel(extreme=extreme, drop=True), EXTREMES[extreme]
            described.append((f"{extreme}_{name}", values, entry.title, entry.change_units))
        for own_name, values, title, units in described:
            if values.notnull().any():
                attrs = {"long_name": f"{title}: {_DESCRIPTIONS[name]}", "units": "1" if name == "agreement" else units}
                result[own_name] = values.assign_attrs(attrs)
    return result


def tables_of(combined: xr.Dataset) -> dict[str, pd.DataFrame]:
    """The regional numbers, by the suffix of their file."""
    variable = combined.attrs["variable"]
    combined = combined.assign(departs=departs(combined))
    combined = combined.drop_dims("ensemble").rename(member_ensemble="ensemble")
    member, when = ["ensemble", "simulation", "realization"], ["scenario", "period", "region"]
    own_units = {index: index_attrs(index, variable)["units"] for index in combined["index"].values}
    change_units = {index: difference_units(index, variable) for index in own_units}
    change_units |= {name: EXTREMES[name].change_units for name in combined["extreme"].values}

    def rows(values: xr.Dataset, columns: list[str], units: dict[str, str] = change_units) -> pd.DataFrame:
        names = list(values.data_vars)
        table = values.to_dataframe().reset_index().dropna(subset=names[0])
        return table.assign(units=table["index"].map(units))[[*columns, "units", *names]]

    def changes(kind: str) -> xr.Dataset:
        names = {f"{kind}_{name}": name for name in ("area_change", "driver_change")}
        return combined[list(names)].rename(names)

    observed = rows(
        combined[["observed_yearly"]].rename(observed_yearly="yearly"), ["region", "index", "year"], own_units
    )
    series = rows(combined[["yearly"]], [*member, "experiment", "region", "index", "year"], own_units)
    series = pd.concat([series.astype({"realization": "Int64"}), observed.assign(ensemble="Observed")])
    is_mean = series["index"] == "mean"
    return {
        "-change": rows(combined[["area_change", "driver_change", "departs"]], [*member, *when, "index"]),
        "-seasons": rows(changes("seasonal").assign_coords(index="mean"), [*member, *when, "season", "index"]),
        "-extremes": rows(changes("extreme").rename(extreme="index"), [*member, *when, "index"]),
        "-bias": rows(combined[["area_bias", "area_absolute_bias"]], [*member, "region", "index"]),
        "-series": series[is_mean].drop(columns="index"),
        "-index-series": series[~is_mean],
        "-spread": rows(combined[["area_spread"]], ["source", *when, "index"]),
    }
