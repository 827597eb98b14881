"""The validation report's sections on several temperatures together: their order, and the daily range."""

import pandas as pd

from deepesd.attention import concern
from deepesd.evaluate.validation import DETERMINISTIC, OBSERVED, SAMPLED
from deepesd.reports.charts import yearly_series
from deepesd.reports.page import Image, PageSection, PageTable, number, some_of
from deepesd.reports.style import GREY, colours_of
from deepesd.reports.validation_sections import HELD_OUT_WORDS

_TOO_OFTEN = 3  # times the observed share of days with a range under 1 K
_FEWEST_FLAT_DAYS = 10  # fewer are chance
_OTHER_SPREAD = 0.2  # share by which the range's standard deviation may differ


def order_section(table: pd.DataFrame) -> PageSection:
    """`table` has the `percent` of each `violation`, by `models`, `held_out`, `mode` and `year`."""
    section = PageSection("Order of the temperatures")
    colours = colours_of([DETERMINISTIC, SAMPLED]) | {OBSERVED: GREY}
    crossing = []
    for held_out, own in table.groupby("held_out", sort=False):
        when = HELD_OUT_WORDS[str(held_out)]
        shares = own.pivot(index="year", columns=["violation", "models", "mode"], values="percent")
        panels: dict[str, dict] = {}
        for (violation, models, mode), by_year in shares.items():
            panels.setdefault(f"{violation} ({models})", {})[mode] = by_year.to_numpy()[None]
        for title, lines in panels.items():
            published = lines.get(SAMPLED, lines[DETERMINISTIC])
            if (share := pd.Series(published[0]).mean()) > 0:
                crossing.append(f"{title} in {share:.2g}% of the values {when}")
        figure = yearly_series(
            f"Temperatures that cross, {when}",
            panels,
            years=shares.index.to_numpy(),
            colours={mode: colour for mode, colour in colours.items() if mode in set(own["mode"])},
            label="Days and sites (%)",
        )
        for axes in figure.axes:
            top = max(axes.get_ylim()[1], 0.1)
            axes.set_ylim(-0.03 * top, top)  # a line at zero must not hide behind the axis
        caption = (
            "The share of each year's values that break the order. A rise with warming is a sign of extrapolation."
        )
        section.blocks.append(Image.of(figure, caption))
    if crossing:
        section.warnings.append(concern("temperatures", f"The temperatures cross: {some_of(crossing)}"))
    return section


def range_section(table: pd.DataFrame) -> PageSection:
    """`table` has the figures of `daily_range`, by `models`, `held_out` and `mode`."""
    section = PageSection("Daily temperature range")
    rows, flagged = [], []
    for (models, held_out), own in table.groupby(["models", "held_out"], sort=False):
        by_mode = own.set_index("mode")
        observed, ours = by_mode.loc[OBSERVED], by_mode.iloc[-1]  # the published values come last
        when = HELD_OUT_WORDS[str(held_out)]
        for mode, row in by_mode.iterrows():
            figures = [number(row[name], "degC", bare=True) for name in ("mean", "sd", "p999")]
            rows.append([str(models), when, str(mode), *figures, number(row["percent_under_1"])])
        faults = []
        least = max(_TOO_OFTEN * observed["percent_under_1"], 100 * _FEWEST_FLAT_DAYS / max(ours["values"], 1))
        if ours["percent_under_1"] > least:
            shares = f"{ours['percent_under_1']:.2g}% of the days, against {observed['percent_under_1']:.2g}%"
            faults.append(f"is under 1 K on {shares} observed")
        if abs(ours["sd"] - observed["sd"]) > max(_OTHER_SPREAD * observed["sd"], 0.2):
            faults.append(f"has a standard deviation of {ours['sd']:.1f} K, against {observed['sd']:.1f} observed")
        if faults:
            flagged.append(len(rows) - 1)
            section.warnings.append(
                concern("temperatures", f"{models}: {when}, the daily range {' and '.join(faults)}")
            )
    header = [
        "Models",
        "Days",
        "Values",
        "Mean (K)",
        "Standard deviation (K)",
        "99.9th percentile (K)",
        "Under 1 K (%)",
    ]
    caption = "The maximum less the minimum temperature, pooled over all days and sites."
    section.blocks.append(PageTable(caption, header, rows, text_columns=3, flagged=flagged))
    return section
