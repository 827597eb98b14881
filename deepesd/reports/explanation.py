"""The page of `explain`: which predictors, and where, a model's prediction at a site rests on."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from deepesd.attention import concern
from deepesd.evaluate.sites import layout_of, ratio, site_lon_lat
from deepesd.reports.basemap import Basemap
from deepesd.reports.maps import Panel, draw_maps, wrapped
from deepesd.reports.page import (
    Image,
    PageSection,
    Report,
    absolute_units,
    some_of,
    variable_name,
    with_shown_units,
    write_report,
)
from deepesd.reports.style import Scale, house_style

_MOST_FEATURE_MAPS = 10


def write_explanation(
    path: Path, name: str, explained: Mapping[str, xr.Dataset], *, sites: xr.DataArray, facts: Mapping[str, str]
) -> Report:
    """Per variable, `relevance` (site, channel, ...) and any `dense_weights` (site, parameter, ...).

    Both are on the predictor grid, with `site_lon` and `site_lat`. The target's mask `sites` is outlined.
    Any `feature_maps` (map, ...) come with the `predictors` (channel, ...) of their day, and all variables share them.
    """
    sections, rows = [], []
    with house_style():
        for variable, maps in explained.items():
            basemap = Basemap.of(layout_of(maps["relevance"]), target=sites)
            for number in range(maps.sizes["site"]):
                site = maps.isel(site=number)
                shares = _shares(site["relevance"])
                sections.append(_section(variable, site, shares, basemap))
                rows += [{"variable": variable, "site": site["site"].item(), **share} for share in shares]
        first = next(iter(explained.values()))
        if "feature_maps" in first:
            sections.append(_feature_section(first, Basemap.of(layout_of(first["relevance"]), target=sites)))
    tables = {"": pd.DataFrame(rows)}
    return write_report(
        path, title=f"What {name} relies on", facts=facts, sections=sections, groups=explained, tables=tables
    )


def _shares(relevance: xr.DataArray) -> list[dict[str, str | float]]:
    """Each channel's share of the summed relevance, and its peak; the largest first."""
    values = relevance.values.reshape(relevance.sizes["channel"], -1)
    lon, lat = site_lon_lat(layout_of(relevance))
    shares = np.nan_to_num(ratio(values.sum(axis=1), values.sum()))
    return [
        {
            "channel": str(relevance["channel"].values[number]),
            "share_percent": 100 * shares[number],
            "peak": values[number].max(),
            "units": relevance.attrs["units"],
            "peak_lon": lon[values[number].argmax()],
            "peak_lat": lat[values[number].argmax()],
        }
        for number in np.argsort(-shares)
    ]


def _section(variable: str, site: xr.Dataset, shares: list[dict[str, str | float]], basemap: Basemap) -> PageSection:
    section = PageSection(f"{variable_name(variable)} at {site['site'].item()}")
    marker, relevance = (site["site_lon"].item(), site["site_lat"].item()), site["relevance"]
    named = {each["channel"]: f"{each['channel']} ({each['share_percent']:.0f}%)" for each in shares}
    if relevance.any():
        section.results.append(f"{section.title}, most relevant: {some_of(named.values(), 4)}.")
    else:
        section.warnings.append(concern("no skill", f"{section.title} does not respond to any predictor"))
    label = with_shown_units("Mean absolute change of the prediction", absolute_units(relevance.attrs["units"]))
    scale = Scale.fitting([relevance.values], label, "magma_r", whole=True)
    panels = [Panel(each.values, scale, named[each["channel"].item()], marker=marker) for each in relevance]
    section.blocks.append(
        Image.of(
            draw_maps(basemap, f"{section.title}: relevance", _in_rows(panels)),
            "How far the expected value at the star moves when the patch around a cell is redrawn from its "
            "surroundings, with each predictor's share of the total. A very smooth field is well guessed "
            "from its surroundings, so it scores low even where the network uses it. A patch at the grid's "
            "edge has fewer surroundings and is guessed worse, so edges and corners score too high.",
        )
    )
    if "dense_weights" in site:
        panels = [
            Panel(
                each.values,
                Scale.fitting([each.values], "Root mean square weight", "magma_r", whole=True),
                each["parameter"].item(),
                marker=marker,
            )
            for each in site["dense_weights"]
        ]
        section.blocks.append(
            Image.of(
                draw_maps(basemap, f"{section.title}: dense weights", [panels]),
                "The size of the weights from the last feature maps to this site, for each parameter of its "
                "distribution. Convolutions without padding leave the rim empty.",
            )
        )
    return section


def _feature_section(maps: xr.Dataset, basemap: Basemap) -> PageSection:
    """One day's predictors above the last feature maps, so that the eye can match their patterns."""
    predictors, features = maps["predictors"], maps["feature_maps"]
    section = PageSection(f"Last feature maps on {features.attrs['day']}")
    scale = Scale.fitting([predictors.values], "Standard deviations from the mean", "RdBu_r", centre=0)
    panels = [Panel(each.values, scale, each["channel"].item()) for each in predictors]
    section.blocks.append(
        Image.of(
            draw_maps(basemap, f"Predictors on {predictors.attrs['day']}", _in_rows(panels)),
            "What the network is given on this day.",
        )
    )
    variation = features.std(features.dims[1:]).values
    shown = features.isel(map=np.sort(np.argsort(-variation)[:_MOST_FEATURE_MAPS]))
    scale = Scale.fitting([shown.values], "Value of the feature", "magma_r", whole=True)
    panels = [Panel(each.values, scale, f"map {each['map'].item()}") for each in shown]
    caption = (
        "What the convolutions make of them, and all that the dense layer sees. A map that resembles a predictor, "
        "or its negative, suggests that the network selected it. In a model of several networks, these are the "
        "maps of the first that predicts the first site."
    )
    if len(shown) < len(features):
        caption += f" Of {len(features)} maps, the {len(shown)} that vary most are shown."
    section.blocks.append(Image.of(draw_maps(basemap, section.title, _in_rows(panels)), caption))
    return section


def _in_rows(panels: Sequence[Panel]) -> list[Sequence[Panel]]:
    return wrapped(panels, 5 if len(panels) > 8 else 4)
