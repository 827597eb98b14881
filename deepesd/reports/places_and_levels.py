"""The ensemble report's sections for a climate service: each station's change, and levels of global warming."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from deepesd.etccdi import EXTREMES
from deepesd.evaluate.indices import index_attrs
from deepesd.evaluate.scores import difference_units
from deepesd.evaluate.sites import site_names
from deepesd.reports.basemap import Basemap
from deepesd.reports.ensemble_sections import (
    agreement_note,
    by_scenario,
    change_table,
    counts_in_words,
    ensemble_column,
    index_headings,
    when,
)
from deepesd.reports.maps import draw_maps
from deepesd.reports.page import Image, PageSection, PageTable, change_units, number, variable_name, with_shown_units
from deepesd.reports.style import change_scale

_MOST_STATIONS = 300  # on the page


def _downscaled(combined: xr.Dataset) -> list[str]:
    names = combined["member_ensemble"].values[combined["kind"].values == "downscaled"]
    return [name for name in dict.fromkeys(names) if name in combined["ensemble"]]


def _by_index(own: xr.Dataset) -> Iterator[tuple[str, str, tuple[str, str], tuple[np.ndarray, ...]]]:
    """Yield each index of one ensemble and period: its name, title, two units, and baseline, change and agreement."""
    variable, mean = own.attrs["variable"], own.sel(index="mean")
    units = index_attrs("mean", variable)["units"], difference_units("mean", variable)
    yield (
        "mean",
        "Mean",
        units,
        tuple(mean[name].values for name in ("ensemble_historical", "ensemble_change", "agreement")),
    )
    for name in own["extreme"].values:
        index, extreme = EXTREMES[name], own.sel(extreme=name)
        maps = tuple(extreme[f"extreme_{kind}"].values for kind in ("baseline", "ensemble_change", "agreement"))
        if np.isfinite(maps[1]).any():
            yield name, index.title, (index.units, index.change_units), maps


def stations_section(combined: xr.Dataset, layout: xr.DataArray) -> PageSection:
    section = PageSection(f"{variable_name(combined.attrs['variable'])}: change at each station")
    names = site_names(layout)
    heights = layout["alt"].values if "alt" in layout.coords else np.full(layout.size, np.nan)
    for part in by_scenario(combined):
        last = part.isel(future=-1)
        for ensemble in _downscaled(last):
            indices = list(_by_index(last.sel(ensemble=ensemble)))
            observed = last["observed"].sel(index="mean").values
            header = ["Station", "Height (m)", with_shown_units("Observed mean", indices[0][2][0])]
            for _, title, units, _ in indices:
                header += [with_shown_units(title, units[0]), with_shown_units("Change", units[1])]
            rows = []
            for site in np.flatnonzero(np.isfinite(indices[0][3][1])):
                rows.append([names[site], number(heights[site], decimals=0)])
                rows[-1].append(number(observed[site], indices[0][2][0], bare=True))
                for _, _, units, (baseline, change, _) in indices:
                    rows[-1] += [
                        number(baseline[site], units[0], bare=True),
                        number(change[site], units[1], signed=True, bare=True),
                    ]
            caption = (
                f"{ensemble}, from {counts_in_words(last, ensemble)}: each index in the downscaled baseline, and its "
                f"change by {when(last)}. The table of stations beside this page has every station and period. "
                "One station's change, above all of rain and of extremes, is partly chance: read it beside its "
                "neighbours', and add `realizations` and GCMs to steady it."
            )
            section.blocks.append(PageTable(caption, header, sorted(rows)[:_MOST_STATIONS]))
    return section


def stations_table(combined: xr.Dataset, layout: xr.DataArray) -> pd.DataFrame:
    stations: dict[str, object] = {"station": site_names(layout)}
    stations |= {name: layout[name].values for name in ("station_id", "lon", "lat", "alt") if name in layout.coords}
    parts = [pd.DataFrame()]
    for ensemble in _downscaled(combined):
        for future in combined["future"].values:
            own = combined.sel(ensemble=ensemble, future=future)
            labels = {"ensemble": ensemble} | {name: own[name].item() for name in ("scenario", "period", "gcms")}
            labels["runs"] = own["simulations"].item()
            for name, _, units, (baseline, change, agreement) in _by_index(own):
                figures = {"baseline": baseline, "units": units[0], "change": change, "change_units": units[1]}
                parts.append(
                    pd.DataFrame(stations | labels | {"index": name} | figures | {"agreement": agreement}).dropna(
                        subset="change"
                    )
                )
    return pd.concat(parts)


def warming_section(combined: xr.Dataset, basemap: Basemap) -> PageSection:
    """`combined` has a level of global warming as each period, and each scenario of a run as a run of its own."""
    variable = combined.attrs["variable"]
    section = PageSection(f"{variable_name(variable)}: change by level of global warming")
    for part in by_scenario(combined):
        mean = part.sel(index="mean")
        label = with_shown_units("Change of the mean", change_units("mean", variable))
        scale = change_scale(mean["ensemble_change"].values, label, variable)
        levels = [mean.isel(future=position) for position in range(mean.sizes["future"])]
        columns = [ensemble_column(each["ensemble_change"].values, each["agreement"].values, scale) for each in levels]
        rows = list(zip(*columns, strict=True))
        figure = draw_maps(
            basemap, section.title, rows, row_labels=list(part["ensemble"].values), headings=list(map(when, levels))
        )
        caption = (
            "Ensemble mean of the change from this report's baseline, which is itself warmer than the climate before "
            f"industry. The table says how many GCMs and runs reach each level. {agreement_note(part)}"
        )
        units = [change_units(index, variable) for index in part["index"].values]
        section.blocks += [Image.of(figure, caption), change_table(part, "area_change", index_headings(part), units)]
        if extremes := [EXTREMES[name] for name in part["extreme"].values]:
            titles, units = [each.title for each in extremes], [each.change_units for each in extremes]
            section.blocks.append(change_table(part, "extreme_area_change", titles, units))
    return section
