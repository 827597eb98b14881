"""The ensemble report's section on the perfect-prognosis assumption."""

import numpy as np
import pandas as pd
import xarray as xr

from deepesd.attention import concern
from deepesd.evaluate import statistics
from deepesd.evaluate.predictors import SIGNIFICANCE, PredictorCheck
from deepesd.evaluate.sites import layout_of
from deepesd.reports.basemap import Basemap
from deepesd.reports.charts import bar_charts
from deepesd.reports.maps import Panel, draw_maps
from deepesd.reports.page import Image, PageSection, PageTable, some_of, years_of
from deepesd.reports.style import Scale, colours_of

_MANY_REJECTED = 25  # % of the cells
_MANY_OUTSIDE = 5  # % of the values


def rejection_table(check: PredictorCheck) -> pd.DataFrame:
    """Per stage, channel and season: the share of the cells that fail the test, and the median distance."""
    if check.tests is None:
        return pd.DataFrame()
    p_value, distance = (
        check.tests[name].values.reshape(*check.tests[name].shape[:3], -1) for name in ("ks_p_value", "ks_statistic")
    )
    index = pd.MultiIndex.from_product(
        [[check.driver], *(check.tests[name].values for name in ("stage", "channel", "season"))],
        names=["driver", "stage", "channel", "season"],
    )
    rejected = statistics.mean(np.where(np.isnan(p_value), np.nan, p_value < SIGNIFICANCE))
    columns = {"rejected_percent": 100 * rejected.ravel(), "median_distance": statistics.median(distance).ravel()}
    return pd.DataFrame(columns, index).reset_index()


def outside_table(check: PredictorCheck) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "driver": check.driver,
            "scenario": scenario,
            "period": period,
            "channel": channel,
            "outside_percent": 100 * value,
        }
        for scenario, shares in check.outside.items()
        for (period, channel), value in shares.to_series().dropna().items()
    )


def predictor_section(
    checks: list[PredictorCheck], rejections: pd.DataFrame, outside: pd.DataFrame, sites: xr.DataArray
) -> PageSection:
    section = PageSection("Predictors")
    section.blocks.append(
        "The networks learnt from a reanalysis. They can be trusted with a GCM as far as its predictors are "
        "distributed like the reanalysis's, and stay within the range seen in training."
    )
    if len(rejections):
        section.blocks += [_rejection_bars(rejections), _worst_maps(checks, rejections, sites), _by_driver(rejections)]
        after = rejections[rejections["stage"] == "harmonized"].sort_values("rejected_percent", ascending=False)
        means = rejections.groupby("stage")["rejected_percent"].mean()
        section.results.append(
            f"Predictors: {means['raw']:.0f}% of the tests tell a raw GCM from the reanalysis, "
            f"and {means['harmonized']:.0f}% after harmonization."
        )
        if cases := [
            f"{row.channel} of {row.driver} in {row.season} ({row.rejected_percent:.0f}% of the cells)"
            for row in after[after["rejected_percent"] > _MANY_REJECTED].itertuples()
        ]:
            section.warnings.append(
                concern(
                    "unlike reanalysis",
                    f"Predictors still differ from the reanalysis after harmonization: {some_of(cases)}",
                )
            )
    if len(outside):
        section.blocks.append(_outside_bars(outside))
        anchored = {(check.driver, channel) for check in checks for channel in check.anchored}
        outside = outside[[pair not in anchored for pair in zip(outside["driver"], outside["channel"], strict=True)]]
        if anchored:
            names = ", ".join(sorted({channel for _, channel in anchored}))
            section.blocks.append(f"The signal takes the slow change out of {names} before the networks see them.")
    if len(outside):
        worst = outside.sort_values("outside_percent", ascending=False).drop_duplicates(["driver", "channel"])
        cases = [
            f"{row.outside_percent:.1f}% of {row.channel} in {row.driver}, {row.scenario} {years_of(row.period)}"
            for row in worst.itertuples()
        ]
        if many := int((worst["outside_percent"] > _MANY_OUTSIDE).sum()):
            section.warnings.append(
                concern(
                    "extrapolation", f"The networks extrapolate. Outside the training range lie {some_of(cases[:many])}"
                )
            )
        else:
            section.results.append(f"Future inputs outside the training range: at most {cases[0]}.")
    return section


def _rejection_bars(rejections: pd.DataFrame) -> Image:
    channels, stages = list(rejections["channel"].unique()), list(rejections["stage"].unique())
    means = rejections.groupby(["season", "stage", "channel"])["rejected_percent"].mean()
    panels = {
        season: {stage: means[season][stage].reindex(channels).to_numpy() for stage in stages}
        for season in rejections["season"].unique()
    }
    title = "Cells where the GCM differs from the reanalysis"
    return Image.of(
        bar_charts(title, panels, categories=channels, colours=colours_of(stages, "raw"), label="% of the cells"),
        f"Two-sample Kolmogorov-Smirnov tests of daily values at the {SIGNIFICANCE:.0%} level, with sample "
        "sizes reduced for autocorrelation; the mean over the GCMs. Harmonization is fitted on these same "
        "days, so what remains after it is a difference in what it does not adjust, such as the "
        "distribution's shape.",
    )


def _worst_maps(checks: list[PredictorCheck], rejections: pd.DataFrame, sites: xr.DataArray) -> Image:
    means = rejections.pivot_table("median_distance", ["driver", "channel"], "stage")
    driver, channel = means["harmonized"].idxmax()
    tests = next(check.tests for check in checks if check.driver == driver and check.tests).sel(channel=channel)
    scale = Scale.fitting([tests["ks_statistic"].values], "Kolmogorov-Smirnov distance", "YlOrRd")
    stages, seasons = list(tests["stage"].values), list(tests["season"].values)

    def panel(stage: str, season: str, title: str) -> Panel:
        test = tests.sel(stage=stage, season=season)
        return Panel(test["ks_statistic"].values, scale, title, stippled=test["ks_p_value"].values < SIGNIFICANCE)

    if len(seasons) == 1:
        rows = [[panel(stage, seasons[0], f"{seasons[0]}, {stage}") for stage in stages]]
        labels = []
    else:
        rows = [[panel(stage, season, season if stage == stages[0] else "") for season in seasons] for stage in stages]
        labels = stages
    basemap = Basemap.of(layout_of(tests["ks_statistic"]), target=sites)
    return Image.of(
        draw_maps(basemap, f"{channel} of {driver} against the reanalysis", rows, row_labels=labels),
        "The predictor that is furthest from the reanalysis after harmonization. Dots: the test rejects.",
    )


def _by_driver(rejections: pd.DataFrame) -> PageTable:
    seasons, rows = list(rejections["season"].unique()), []
    for driver, own in rejections.groupby("driver", sort=False):
        means = own.pivot_table("rejected_percent", "season", "stage").reindex(seasons)
        rows.append([driver, *(f"{row.raw:.0f} → {row.harmonized:.0f}" for row in means.itertuples())])
    return PageTable("Tests that reject, in % of all cells and predictors: raw → harmonized.", ["GCM", *seasons], rows)


def _outside_bars(outside: pd.DataFrame) -> Image:
    channels, panels = list(outside["channel"].unique()), {}
    for scenario, own in outside.groupby("scenario"):
        worst = own.pivot_table("outside_percent", "period", "channel", "max").reindex(columns=channels)
        panels[scenario] = {years_of(period): row.to_numpy() for period, row in worst.iterrows()}
    colours = colours_of(sorted({period for bars in panels.values() for period in bars}))
    return Image.of(
        bar_charts(
            "Future inputs outside the training range",
            panels,
            categories=channels,
            colours=colours,
            label="% of the values",
        ),
        "Harmonized daily values below the least or above the greatest that their cell had in the reanalysis "
        "during the training period, in the GCM that has most of them.",
    )
