"""The report of a perfect-model test: how much of a known change each signal finds."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import pandas as pd
import xarray as xr

from deepesd.attention import concern
from deepesd.evaluate.indices import INDICES
from deepesd.evaluate.perfect_model import (
    ALL_SEASONS,
    TRUTH,
    TrialResult,
    best_signal,
    change_table,
    furthest_futures,
    misses,
    tested_signals,
)
from deepesd.evaluate.scores import difference_units
from deepesd.evaluate.sites import layout_of, unflatten
from deepesd.reports.basemap import Basemap
from deepesd.reports.maps import Panel, change_scales, draw_maps
from deepesd.reports.page import (
    Image,
    PageSection,
    PageTable,
    Report,
    change_units,
    number,
    sentence_case,
    variable_name,
    with_shown_units,
    write_report,
    years_of,
)
from deepesd.reports.style import house_style
from deepesd.targets import SIGNALS, target_variable

LIMITS = (
    "The test has no fine scales: each GCM's own coarse cells stand in for the observations, so it cannot show whether "
    "the change at a coast or on a mountain is right. Nor does it test the harmonization, or whether the GCM itself "
    "is right. The signals quantile-delta and driver are given the answer: that they find it is true by "
    "construction, and shows only that they work as meant."
)
_MOST_MAPPED = 3  # GCMs for each variable


def write_perfect_model_report(
    path: Path,
    name: str,
    results: list[TrialResult],
    *,
    facts: Mapping[str, str],
    warnings: Sequence[str],
    settings: str,
) -> Report:
    """`settings` is kept with the numbers, so that the ensemble report can tell whether they still apply."""
    table = change_table(results)
    furthest = furthest_futures(table)
    signals = {result.model: result.signal for result in results}
    judged = furthest[furthest["season"] == ALL_SEASONS]
    verdict = [_verdict(model, signal, judged[judged["model"] == model]) for model, signal in signals.items()]
    sections = [
        PageSection("What this test cannot show", [LIMITS], warnings=[concern("left out", text) for text in warnings])
    ]
    groups: dict[str, xr.Dataset] = {}
    with house_style():
        for model in signals:
            own = [result for result in results if result.model == model]
            for variable in map(str, own[0].indices):
                title = variable_name(variable) if model == variable else f"{variable_name(variable)} of {model}"
                images = [image for result in own[:_MOST_MAPPED] for image in _maps(result, variable)]
                rows = furthest[(furthest["model"] == model) & (furthest["variable"] == variable)]
                sections.append(PageSection(title, [_table(rows), *images]))
                groups |= {f"{model}/{variable}/{result.member}": _for_a_file(result, variable) for result in own}
    return write_report(
        path,
        title=f"Perfect-model test of {name}",
        facts=facts,
        sections=sections,
        groups=groups | {"tested": xr.Dataset(attrs={"settings": settings, "verdict": "\n".join(verdict)})},
        tables={"": table},
        verdict=verdict,
    )


def _verdict(model: str, signal: str, rows: pd.DataFrame) -> str:
    """What each signal finds of the change of the mean, and what to set."""
    variables = rows["variable"].unique()
    variable = variables[len(variables) // 2]  # of the three temperatures, the mean
    means = rows[(rows["index"] == "mean") & (rows["variable"] == variable)]
    units, truth = change_units("mean", variable), means[TRUTH].mean()
    found = []
    for tested in tested_signals(rows):
        change = means[tested].mean()
        is_clear = (
            target_variable(variable).change == "difference"
            and abs(truth) > target_variable(variable).notable_departure
        )
        share = f" ({change / truth:.0%})" if is_clear else ""
        given = " by construction" if SIGNALS[tested].follows_gcm else ""
        found.append(f"{tested} finds {number(change, units, signed=True)}{share}{given}")
    gcms = rows["member"].unique()
    where = gcms[0] if len(gcms) == 1 else f"{len(gcms)} GCM runs"
    futures = dict.fromkeys(f"{years_of(row.period)} under {row.scenario}" for row in means.itertuples())
    when = f"by {next(iter(futures))}" if len(futures) == 1 else f"(on average over {' and '.join(futures)})"
    best = best_signal(rows)
    if signal == best or (signal in tested_signals(rows) and misses(rows, signal) <= 1):
        advice = f"Keep signal: {signal}."
    elif SIGNALS[best].follows_gcm:
        subject = "Neither network nor anchored is" if len(found) > 1 else "That is not"
        advice = f"{subject} close enough in the mean and the extremes: set models.{model}.signal: {best}."
    else:
        advice = f"Set models.{model}.signal: {best}."
    return (
        f"{model}: in {where}, the mean of {variable} changes {number(truth, units, signed=True)} {when}; "
        f"{', and '.join(found)}. {advice}"
    )


def _table(rows: pd.DataFrame) -> PageTable:
    """Of one variable of one model."""
    signals = tested_signals(rows)
    cells = []
    # The rows that the verdict rests on come first.
    for row in sorted(rows.to_dict("records"), key=lambda row: row["season"] != ALL_SEASONS):
        units = change_units(row["index"], row["variable"])
        cells.append(
            [
                row["member"],
                f"{years_of(row['period'])}, {row['scenario']}",
                row["season"],
                with_shown_units(INDICES[row["index"]].description, units),
                *(number(row[source], units, signed=True, bare=True) for source in (TRUTH, *signals)),
                *(number(row[f"{signal}_cell_error"], units, bare=True) for signal in signals),
            ]
        )
    header = ["GCM", "Period", "Season", "Change of", "Truth", *map(sentence_case, signals)]
    caption = (
        "Changes of the area mean from the training period, and the mean absolute error of the change by cell. "
        "The CSV file has the nearer periods too."
    )
    if target_variable(rows["variable"].iloc[0]).has_dry_days:
        caption += " Days under 1 mm count as dry where the model gives no drizzle."
    header += [f"Error by cell: {signal}" for signal in signals]
    # A GCM, period or season that every row shares is said once, which leaves the rows room for one line each.
    shared = [column for column in (0, 1, 2) if len({row[column] for row in cells}) == 1]
    said = "; ".join(cells[0][column] for column in shared if cells[0][column] != ALL_SEASONS)
    header, *cells = ([cell for column, cell in enumerate(row) if column not in shared] for row in (header, *cells))
    return PageTable(f"{said}. {caption}" if said else caption, header, cells, text_columns=4 - len(shared))


def _maps(result: TrialResult, variable: str) -> Iterator[Image]:
    change = result.changes(variable)["change"].isel(period=-1)
    scenario, period = change["period"].item().split(" ")
    title = f"{variable} of {result.member}: change by {years_of(period)} under {scenario}"
    basemap = Basemap.of(layout_of(result.mask), result.mask.values)

    def figure(columns: list[xr.DataArray], headings: list[str], caption: str) -> Image:
        units = [change_units(column["index"].item(), variable) for column in columns]
        scales = change_scales([column.values for column in columns], units, variable)
        panels = [
            [Panel(values, scale) for values in column.values] for column, scale in zip(columns, scales, strict=True)
        ]
        rows, labels = list(zip(*panels, strict=True)), list(map(sentence_case, change["source"].values))
        return Image.of(draw_maps(basemap, title, rows, row_labels=labels, headings=headings), caption)

    whole = change.sel(season=ALL_SEASONS)
    names = list(whole["index"].values)
    headings = [sentence_case(INDICES[name].description) for name in names]
    yield figure(
        [whole.sel(index=name) for name in names], headings, "The GCM's own change, and what each signal finds."
    )
    if seasons := [season for season in change["season"].values if season != ALL_SEASONS]:
        yield figure([change.sel(season=season, index="mean") for season in seasons], seasons, "The mean, by season.")


def _for_a_file(result: TrialResult, variable: str) -> xr.Dataset:
    """On the GCM's grid, with one variable per index, since each has its own units."""
    changes, described = result.changes(variable), xr.Dataset()
    for name, values in changes.items():
        for index in changes["index"].values:
            attrs = {
                "long_name": f"{name} of the {INDICES[index].description}",
                "units": difference_units(index, variable),
            }
            described[f"{index}_{name}"] = values.sel(index=index, drop=True).assign_attrs(attrs)
    return unflatten(described, layout_of(result.mask))
