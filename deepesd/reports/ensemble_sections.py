"""The ensemble report's sections on one variable: its bias, its change, its seasons and its extremes."""

from collections.abc import Iterator
from typing import Literal

import numpy as np
import xarray as xr

from deepesd.attention import Attention, concern
from deepesd.etccdi import EXTREMES
from deepesd.evaluate import statistics
from deepesd.evaluate.ensemble import (
    WARMING,
    by_gcm,
    by_simulation,
    departs,
    departure,
    far_off_sites,
    is_biased,
)
from deepesd.evaluate.indices import INDICES
from deepesd.evaluate.sites import Regions, site_names
from deepesd.reports.basemap import Basemap
from deepesd.reports.charts import bar_charts
from deepesd.reports.maps import Panel, change_scales, draw_maps, wrapped
from deepesd.reports.page import (
    Image,
    PageSection,
    PageTable,
    change_units,
    number,
    sentence_case,
    shown_units,
    some_of,
    variable_name,
    with_shown_units,
    years_of,
)
from deepesd.reports.style import Scale, bias_scale, change_scale, colours_of
from deepesd.targets import target_variable

_MOST_MAPS = 24

_AGREEMENT = 0.8


def index_headings(combined: xr.Dataset) -> list[str]:
    return [sentence_case(INDICES[index].description) for index in combined["index"].values]


def bias_section(combined: xr.Dataset, basemap: Basemap, regions: Regions) -> PageSection:
    variable = combined.attrs["variable"]
    section = PageSection(f"{variable_name(variable)}: historical bias")
    units = change_units("mean", variable)
    combined = combined.isel(
        member=combined["bias"].notnull().any(["index", "site"]).values,
        ensemble=combined["ensemble_bias"].notnull().any(["index", "site"]).values,
    )
    if not combined.sizes["member"]:
        message = f"{variable}: no historical run shares days with observations, so its bias is unknown"
        section.warnings.append(concern("unknown bias", message, variable=variable))
        return section
    absolute = combined["area_absolute_bias"].sel(index="mean").isel(region=0)
    is_downscaled = absolute["kind"].values == "downscaled"
    large, is_no_chance = (is_downscaled & each.values for each in is_biased(combined))
    if large.any():
        members = some_of(f"{each['member'].item()} ({number(each.item(), units)})" for each in absolute[large])
        message = f"{variable}: a large mean absolute bias remains in {members}"
        message += "" if is_no_chance.any() else ". These years cannot tell whether that is chance"
        section.warnings.append(
            concern("historical bias", message, variable=variable, member=member_id(absolute[large]))
        )
    for name in dict.fromkeys(absolute["member_ensemble"].values[is_downscaled & ~large]):
        if len(sites := far_off_sites(combined, name)):
            names, biases = (
                site_names(regions.layout),
                combined["ensemble_bias"].sel(ensemble=name, index="mean").values,
            )
            worst = some_of(f"{names[site]} ({number(biases[site], units, signed=True)})" for site in sites)
            message = f"{variable}: the historical mean of {name} is far from the observed at {worst}"
            section.warnings.append(concern("local bias", message, variable=variable))
    typical = [
        f"{name} {number(float(statistics.mean(by_gcm(absolute, name).values)), units)}"
        for name in combined["ensemble"].values
    ]
    section.results.append(f"{variable}, mean absolute bias of a run's mean: {', '.join(typical)}.")
    section.blocks.append(_ensemble_maps(combined, basemap, regions))
    for name in combined["ensemble"].values:
        if (bias := by_simulation(combined["bias"].sel(index="mean"), name)).sizes["simulation"] > 1:
            title = f"bias by run \N{EN DASH} {name}"
            section.blocks.append(member_maps(bias, basemap, regions, variable=variable, title=title, what="Bias"))
    section.blocks.append(_bias_table(combined, absolute, np.flatnonzero(large).tolist()))
    return section


def member_maps(
    values: xr.DataArray,
    basemap: Basemap,
    regions: Regions,
    *,
    variable: str,
    title: str,
    what: Literal["Bias", "Change"],
) -> Image:
    """A map for each simulation, from the (site, simulation) bias or change of the mean."""
    maps = {name: values.sel(simulation=name).values for name in values["simulation"].values}
    maps = {name: each for name, each in maps.items() if np.isfinite(each).any()}
    caption = f"{what} of the mean in each run, with its realizations averaged."
    if len(maps) > _MOST_MAPS:
        caption += f" These are the {_MOST_MAPS} largest of {len(maps)}; the NetCDF file has all."
        largest = sorted(maps, key=lambda name: -np.nan_to_num(regions.mean(np.abs(maps[name]))[0]))
        maps = {name: maps[name] for name in largest[:_MOST_MAPS]}
    label = with_shown_units(f"{what} of the mean", change_units("mean", variable))
    stacked = np.array(list(maps.values()))
    if what == "Change":
        scale = change_scale(stacked, label, variable)
    else:  # a bias far below the limit of a warning must not be drawn in strong colours
        scale = bias_scale(stacked, label, variable, least_reach=target_variable(variable).notable_historical_bias)
    panels = [Panel(each, scale, name) for name, each in maps.items()]
    return Image.of(draw_maps(basemap, f"{variable_name(variable)}: {title}", wrapped(panels)), caption)


def _ensemble_maps(combined: xr.Dataset, basemap: Basemap, regions: Regions) -> Image:
    variable, columns = combined.attrs["variable"], []
    for index in combined["index"].values:
        maps, units = combined["ensemble_bias"].sel(index=index).values, change_units(index, variable)
        scale = bias_scale(maps, with_shown_units("Bias", units), variable)
        titles = [f"mean absolute {number(regions.mean(np.abs(each))[0], units)}" for each in maps]
        columns.append([Panel(each, scale, title) for each, title in zip(maps, titles, strict=True)])
    title = f"{variable_name(variable)}: bias of the ensemble mean against the observations"
    rows = list(zip(*columns, strict=True))
    return Image.of(
        draw_maps(
            basemap, title, rows, row_labels=list(combined["ensemble"].values), headings=index_headings(combined)
        ),
        "Historical runs minus observations over the baseline. Raw GCMs come onto the sites conservatively and "
        "RCMs by the nearest cell, with no height correction. Where the baseline overlaps the training period, "
        "a small bias of the downscaled runs is expected, and is no independent proof of skill.",
    )


def _bias_table(combined: xr.Dataset, absolute: xr.DataArray, flagged: list[int]) -> PageTable:
    variable, names = combined.attrs["variable"], combined["index"].values
    units = [change_units(name, variable) for name in names]
    mean_units = change_units("mean", variable)
    domain_biases = combined["area_bias"].isel(region=0).values
    rows = []
    for member, biases, size in zip(combined["member"].values, domain_biases, absolute.values, strict=True):
        cells = [number(bias, unit, signed=True, bare=True) for bias, unit in zip(biases, units, strict=True)]
        rows.append([member, *cells, number(size, mean_units, bare=True)])
    header = [
        "Run",
        *map(with_shown_units, index_headings(combined), units),
        with_shown_units("Mean absolute bias of the mean", mean_units),
    ]
    return PageTable("Bias of each index's area mean over the whole domain.", header, rows, flagged=flagged)


def by_scenario(combined: xr.Dataset) -> Iterator[xr.Dataset]:
    """Each scenario's periods that have a change, with the ensembles that ran it."""
    combined = combined.isel(future=combined["simulations"].any("ensemble").values)
    for scenario in dict.fromkeys(combined["scenario"].values):
        part = combined.isel(future=combined["scenario"].values == scenario)
        yield part.isel(ensemble=part["simulations"].any("future").values)


def signal_section(combined: xr.Dataset, basemap: Basemap, regions: Regions) -> PageSection:
    section = PageSection(f"{variable_name(combined.attrs['variable'])}: change")
    for part in by_scenario(combined):
        section.results.append(_result(part.isel(future=-1)))
        section.blocks += _signal_maps(part, basemap, regions)
        if part.sizes["source"] and part["area_spread"].notnull().any():
            section.blocks.append(_spread(part))
    if section.blocks:
        section.blocks.append(_signal_table(combined))
        section.warnings += _departures(combined)
    return section


def when(future: xr.Dataset | xr.DataArray) -> str:
    period, scenario = future["period"].item(), future["scenario"].item()
    return f"{period} of warming" if scenario == WARMING else f"{years_of(period)} under {scenario}"


def member_id(flagged: xr.DataArray) -> str | None:
    """Give the id of the driving run of some members, if they have only one."""
    drivers = set(np.ravel(flagged["driver"].values))
    return drivers.pop().replace(" ", "_") if len(drivers) == 1 else None


def counts_in_words(part: xr.Dataset, ensemble: str) -> str:
    """Say how many GCMs and runs stand behind an ensemble's figure."""
    gcms, runs = (int(part[name].sel(ensemble=ensemble).max()) for name in ("gcms", "simulations"))
    return f"{gcms} GCM{'s' * (gcms != 1)}, {runs} run{'s' * (runs != 1)}"


def ensemble_labels(part: xr.Dataset) -> list[str]:
    return [f"{name}: {counts_in_words(part, name)}" for name in part["ensemble"].values]


def agreement_note(part: xr.Dataset) -> str:
    if part["gcms"].max() > 1:
        return f"Each GCM has one vote. Dots: under {_AGREEMENT:.0%} of the votes agree on the sign."
    return "With one GCM, agreement cannot be told."


def ensemble_column(changes: np.ndarray, agreement: np.ndarray, scale: Scale) -> list[Panel]:
    """A map for each ensemble, from (ensemble, site) values."""
    pairs = zip(changes, agreement, strict=True)
    return [Panel(change, scale, stippled=share < _AGREEMENT - 1e-6) for change, share in pairs]


def _result(future: xr.Dataset) -> str:
    variable, parts = future.attrs["variable"], []
    units = change_units("mean", variable)
    changes = future["area_change"].sel(index="mean").isel(region=0)
    for name in future["ensemble"].values:
        if (values := by_gcm(changes, name).dropna("gcm").values).size:
            low, high = (number(each, units, signed=True, bare=True) for each in (values.min(), values.max()))
            spread = f"{low} to {high} in " if values.size > 1 else ""
            parts.append(
                f"{name} {number(values.mean(), units, signed=True)} ({spread}{counts_in_words(future, name)})"
            )
    return f"{variable}, change of the mean by {when(future)}: {', '.join(parts) or 'too few sites to tell'}."


def _signal_maps(part: xr.Dataset, basemap: Basemap, regions: Regions) -> Iterator[Image]:
    variable, last = part.attrs["variable"], part.isel(future=-1)
    title, names = variable_name(variable), list(part["ensemble"].values)
    labels, note = ensemble_labels(part), agreement_note(part)

    def column(of: xr.Dataset, scale: Scale) -> list[Panel]:
        return ensemble_column(of["ensemble_change"].values, of["agreement"].values, scale)

    if part.sizes["future"] > 1:
        mean = part.sel(index="mean")
        label = with_shown_units("Change of the mean", change_units("mean", variable))
        scale = change_scale(mean["ensemble_change"].values, label, variable)
        columns = [column(mean.isel(future=n), scale) for n in range(mean.sizes["future"])]
        rows = list(zip(*columns, strict=True))
        figure = draw_maps(
            basemap,
            f"{title}: change under {last['scenario'].item()}",
            rows,
            row_labels=labels,
            headings=[years_of(period) for period in mean["period"].values],
        )
        yield Image.of(figure, f"Ensemble mean of the change from each run's own baseline. {note}")
    by_index = [last.sel(index=index) for index in part["index"].values]
    units = [change_units(index, variable) for index in part["index"].values]
    scales = change_scales([of["ensemble_change"].values for of in by_index], units, variable)
    columns = list(map(column, by_index, scales))
    rows = list(zip(*columns, strict=True))
    figure = draw_maps(
        basemap, f"{title}: change by {when(last)}", rows, row_labels=labels, headings=index_headings(part)
    )
    yield Image.of(figure, f"Ensemble mean of each index's change from each run's own baseline. {note}")
    for name in dict.fromkeys(last["member_ensemble"].values[last["kind"].values == "downscaled"]):
        if name in names and last["simulations"].sel(ensemble=name) > 1:
            change = by_simulation(last["change"].sel(index="mean"), name)
            subtitle = f"change by {when(last)} \N{EN DASH} {name}"
            yield member_maps(change, basemap, regions, variable=variable, title=subtitle, what="Change")


def _spread(part: xr.Dataset) -> Image:
    variable, spread = part.attrs["variable"], part["area_spread"].sel(index="mean")
    periods = [years_of(each) for each in part["period"].values]
    at_sites = statistics.median(part["spread"].sel(index="mean").values)
    panels = {
        title: dict(zip(part["source"].values, values, strict=True))
        for title, values in (("Of the domain mean", spread.isel(region=0).values), ("At the median site", at_sites))
    }
    figure = bar_charts(
        f"{variable_name(variable)}: spread of the change by source, {part['scenario'].values[0]}",
        panels,
        categories=periods,
        colours=colours_of(part["source"].values),
        label=with_shown_units("Standard deviation", change_units("mean", variable)),
    )
    return Image.of(
        figure,
        "Standard deviation of the change of the mean among downscaled runs that differ in one source "
        "alone. The GCM's share includes its internal variability. Sources that this ensemble does not "
        "vary are absent, and few runs give only a rough estimate.",
    )


def _signal_table(combined: xr.Dataset) -> PageTable:
    units, flags = change_units("mean", combined.attrs["variable"]), departs(combined).any("index").values
    own, driver = (combined[name].sel(index="mean").values for name in ("area_change", "driver_change"))

    def cell(change: float, driver_change: float, is_flagged: bool) -> str:
        text = number(change, units, signed=True, bare=True)
        if np.isfinite(driver_change):
            text += f" ({number(driver_change, units, signed=True, bare=True)})"
        return f"{text} !" if is_flagged else text

    rows: list[list[str]] = []
    flagged = []
    for future, member in np.argwhere(np.isfinite(own).any(axis=2).T):
        by_region = zip(own[member, future], driver[member, future], flags[member, future], strict=True)
        cells = [cell(*region) for region in by_region]
        if flags[member, future].any():
            flagged.append(len(rows))
        rows.append([when(combined["future"][future]), combined["member"].values[member], *cells])
    caption = (
        f"Change of the area mean in {shown_units(units)}, with the raw driving GCM's in brackets where it "
        "is known. An exclamation mark flags a run whose mean or extremes depart from its driver's."
    )
    return PageTable(caption, ["Period", "Run", *combined["region"].values], rows, text_columns=2, flagged=flagged)


def _departures(combined: xr.Dataset) -> list[Attention]:
    """For the mean and for the extremes, each run's worst case."""
    variable, excess, warnings = combined.attrs["variable"], departure(combined), []
    is_mean = combined["index"] == "mean"
    for subject, judged in (
        ("the change", excess.where(is_mean, 0)),
        ("the change of the extremes", excess.where(~is_mean, 0)),
    ):
        worst, by_member = [], judged.max(["future", "index", "region"]).values
        departing = np.argsort(-by_member, kind="stable")[: (by_member > 1).sum()]
        for member in departing:
            future, index, region = np.unravel_index(judged.values[member].argmax(), judged.shape[1:])
            case = combined.isel(member=member, future=future, index=index, region=region)
            name = case["index"].item()
            units = change_units(name, variable)
            own, raw = (number(case[each].item(), units, signed=True) for each in ("area_change", "driver_change"))
            what = "" if name == "mean" else f"{INDICES[name].description}, "
            worst.append(f"{case['member'].item()}, {own} against {raw} ({what}{when(case)}, {case['region'].item()})")
        if worst:
            message = f"{variable}: {subject} departs from the driving GCM's in {some_of(worst)}"
            warnings.append(
                concern("departure", message, variable=variable, member=member_id(combined["driver"][departing]))
            )
    return warnings


def seasons_section(combined: xr.Dataset, basemap: Basemap) -> PageSection:
    variable = combined.attrs["variable"]
    section = PageSection(f"{variable_name(variable)}: change by season")
    seasons = list(combined["season"].values)
    units = [change_units("mean", variable) for _ in seasons]
    for part in by_scenario(combined):
        last = part.isel(future=-1)
        maps = last["seasonal_ensemble_change"].transpose("season", ...).values
        if np.isfinite(maps).any():
            scales = change_scales(list(maps), units, variable)
            title = f"{variable_name(variable)}: change of the seasonal mean by {when(last)}"
            caption = "Ensemble mean of the change from the same season of each run's own baseline."
            section.blocks += [
                _change_maps(last, "seasonal", basemap, scales=scales, title=title, headings=seasons, caption=caption),
                change_table(part, "seasonal_area_change", seasons, units),
            ]
    return section


def yearly_extremes_section(combined: xr.Dataset, basemap: Basemap) -> PageSection:
    variable = combined.attrs["variable"]
    section = PageSection(f"{variable_name(variable)}: change of the yearly extremes")
    indices = [EXTREMES[name] for name in combined["extreme"].values]
    titles, units = [index.title for index in indices], [index.change_units for index in indices]
    years = "years" if combined.attrs["months"] == "all" else f"seasons of {combined.attrs['months']}"
    for part in by_scenario(combined) if indices else ():
        last = part.isel(future=-1)
        maps = last["extreme_ensemble_change"].transpose("extreme", ...).values
        if not np.isfinite(maps).any():
            section.blocks.append(f"None for {when(last)}: it or the baseline has no whole year or season.")
            continue
        scales = []
        for index, values in zip(indices, maps, strict=True):
            label = with_shown_units("Change", index.change_units)
            scales.append(
                _inverse_scale(values, label, variable) if index.is_inverse else change_scale(values, label, variable)
            )
        title = f"{variable_name(variable)}: change of the yearly extremes by {when(last)}"
        caption = (
            f"Ensemble mean of the change of each index's average over the complete {years}. Raw GCMs stand for "
            "far larger cells, whose extremes are milder."
        )
        if any(index.is_amount for index in indices):
            caption += " A change in per cent is blank where the baseline has nothing."
        section.blocks += [
            _change_maps(last, "extreme", basemap, scales=scales, title=title, headings=titles, caption=caption),
            change_table(part, "extreme_area_change", titles, units),
        ]
    return section


def _inverse_scale(maps: np.ndarray, label: str, variable: str) -> Scale:
    """Fewer frost days get the colour of warming, and longer dry spells that of drying."""
    colours = target_variable(variable).colours
    return Scale.fitting(
        [maps], label, colours.removesuffix("_r") if colours.endswith("_r") else f"{colours}_r", centre=0
    )


def _change_maps(
    last: xr.Dataset, kind: str, basemap: Basemap, *, scales: list[Scale], title: str, headings: list[str], caption: str
) -> Image:
    changes, agreement = last[f"{kind}_ensemble_change"].values, last[f"{kind}_agreement"].values
    columns = [ensemble_column(changes[:, n], agreement[:, n], scale) for n, scale in enumerate(scales)]
    rows = list(zip(*columns, strict=True))
    figure = draw_maps(basemap, title, rows, row_labels=ensemble_labels(last), headings=headings)
    return Image.of(figure, f"{caption} {agreement_note(last)}")


def change_table(part: xr.Dataset, changes: str, headings: list[str], units: list[str]) -> PageTable:
    """Tabulate the domain's `changes`, with a column for each of their indices or seasons."""

    def cell(members: np.ndarray, unit: str) -> str:
        members = members[np.isfinite(members)]
        if not members.size:
            return "n/a"
        mean, low, high = (
            number(each, unit, signed=True, bare=True) for each in (members.mean(), members.min(), members.max())
        )
        span = f"({low} to {high})".replace(" ", "\N{NO-BREAK SPACE}")
        return f"{mean} {span}" if members.size > 1 else mean

    rows = []
    for position in range(part.sizes["future"]):
        future = part.isel(future=position, region=0)
        for name in part["ensemble"].values:
            of_gcms = by_gcm(future[changes], name).values
            rows.append([when(future), name, counts_in_words(future, name), *map(cell, of_gcms, units)])
    caption = "Change of the whole domain's average: the ensemble mean, and in brackets the range of its GCMs."
    return PageTable(
        caption, ["Period", "Ensemble", "From", *map(with_shown_units, headings, units)], rows, text_columns=3
    )
