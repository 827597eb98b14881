"""The validation report's sections: skill, extremes and realizations."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np
import xarray as xr
from matplotlib.ticker import MaxNLocator

from deepesd.attention import concern
from deepesd.evaluate import statistics
from deepesd.evaluate.realizations import TOO_SURE
from deepesd.evaluate.sites import layout_of, site_names
from deepesd.evaluate.validation import DETERMINISTIC, FOLDS, TEST
from deepesd.reports.basemap import Basemap
from deepesd.reports.charts import Boxes, box_plots, chart_grid
from deepesd.reports.maps import Panel, draw_maps, wrapped
from deepesd.reports.page import (
    Image,
    PageSection,
    PageTable,
    number,
    sentence_case,
    shown_units,
    variable_name,
    with_shown_units,
)
from deepesd.reports.style import INK, Scale, colours_of
from deepesd.targets import target_variable

BENCHMARK = "GLM4 benchmark"
HELD_OUT_WORDS = {TEST: "in the test period", FOLDS: "out of fold"}
SHORT_TEST = 300  # days, which are too few to judge extremes
_OTHER_RMSE, _OTHER_ROCSS = 0.02, 0.01  # the least differences that count, however many days there are
_DAYS_OF_MEMORY = 5  # errors of days this far apart count as independent
_TOO_UNSURE = 1.25
_WEAK = 0.3  # a correlation or a ROC skill score

_WORST_SITES = 4

_OBSERVED = "Observed"
_LOST_CORRELATION = 0.1
_EXCEEDANCE_FACTOR = 2
_LEAST_EXCEEDANCES = 5  # observed per site; fewer are chance

_SKILL = ("crps", "brier", "spread_error", "area_spread_error")
_HISTOGRAMS = {"rank_histogram": "At the sites", "area_rank_histogram": "Of the area mean"}


def site_median(values: xr.DataArray) -> float:
    return float(statistics.median(values.values.ravel()))


def subject(variable: str, model: str) -> str:
    """How the summary names a model, which is often called after its variable."""
    return model if model.split()[0] == variable else f"{variable} of {model}"


def case_label(model: str, scored: xr.Dataset) -> str:
    return f"{model}, out of fold" if scored.attrs["held_out"] == FOLDS else model


def held_out_days(scored: xr.Dataset) -> str:
    return HELD_OUT_WORDS[scored.attrs["held_out"]]


def score_label(score: xr.DataArray) -> str:
    return with_shown_units(sentence_case(score.attrs["long_name"]), score.attrs["units"])


def skill_section(assessment: xr.Dataset, basemap: Basemap, folds: xr.Dataset | None = None) -> PageSection:
    """`folds` are the scores out of fold, which the table and the boxes show beside those of a test period."""
    variable, found = assessment.attrs["variable"], assessment.sel(mode=DETERMINISTIC)
    periods = [found] if folds is None else [found, folds.sel(mode=DETERMINISTIC)]
    cases = {case_label(model, each): each.sel(model=model) for each in periods for model in each["model"].values}
    title = variable_name(variable)
    left_out = {"valid_days", "exceedance"}
    if target_variable(variable).change == "difference":
        left_out.add("mean_bias")  # it is the bias again
    every = [str(name) for name, each in found.items() if each.dims == found["rmse"].dims and name not in left_out]
    names = [name for name in every if found[name].notnull().any()]
    section = PageSection(f"{title}: skill")
    rows = [
        [
            score_label(found[name]),
            *(_median(case[name], bare=True) if name in case else "n/a" for case in cases.values()),
        ]
        for name in names
    ]
    days = " and ".join(f"{each.attrs['matched_days']:,} days {held_out_days(each)}" for each in periods)
    caption = f"Median over the sites, for the deterministic values of {days}."
    if undefined := [found[name].attrs["long_name"] for name in every if name not in names]:
        caption += f" Not defined for this series: {', '.join(undefined)}."
    boxes = [
        Boxes(
            score_label(found[name]),
            {label: case[name].values for label, case in cases.items() if name in case},
            ideal_score(name),
        )
        for name in names
    ]
    section.blocks += [
        PageTable(caption, ["Score", *cases], rows),
        Image.of(
            box_plots(f"{title}: scores on held-out days", boxes, colours_of(cases, BENCHMARK)),
            "Each box spans the quartiles of the sites, with whiskers to the 5th and 95th percentiles. "
            "A dashed line marks no bias.",
        ),
    ]
    for group in np.array_split(names, math.ceil(len(names) / 4)):
        section.blocks.append(_maps(found, list(group), basemap))
    section.blocks += [_worst_sites(found, model) for model in found["model"].values if model != BENCHMARK]
    for each in periods:
        for model in each["model"].values:
            if model != BENCHMARK:
                named = subject(variable, case_label(model, each))
                benchmark = each.sel(model=BENCHMARK) if BENCHMARK in each["model"] else None
                section.results.append(f"{named}: {headline(each.sel(model=model), variable, benchmark)}.")
                if benchmark is not None and not (compared := against_benchmark(each, model))[0]:
                    section.results.append(f"{named}: {compared[1]}.")
                for name, text in _skill_warnings(each, model):
                    section.warnings.append(concern(name, f"{named}: {text}", variable=variable))
    return section


def _worst_sites(assessed: xr.Dataset, model: str) -> PageTable:
    """List the sites with the largest errors and those with the weakest correlation, which a median hides."""
    own = assessed.sel(model=model)
    correlation = "spearman" if target_variable(own.attrs["variable"]).has_dry_days else "pearson"
    scores = [own[name] for name in ("rmse", "mean_bias", correlation)]
    errors, _, correlations = (score.values.ravel() for score in scores)
    sites = dict.fromkeys([*np.argsort(-errors)[:_WORST_SITES], *np.argsort(correlations)[:_WORST_SITES]])
    names = site_names(layout_of(own["rmse"]))
    rows = [
        [names[site], *(number(score.values.flat[site], score.attrs["units"], bare=True) for score in scores)]
        for site in sites
        if np.isfinite(errors[site])
    ]
    return PageTable(
        f"The worst sites of {model}: the largest errors, and the weakest correlations. Look at the observations of a "
        "site that stands far from the rest.",
        ["Site", *map(score_label, scores)],
        [*rows, ["Median of all sites", *(_median(score, bare=True) for score in scores)]],
    )


def ideal_score(name: str) -> float | None:
    """The value of a score that means no bias, if it is a measure of bias."""
    if name.endswith("bias"):
        return 0
    return 1 if name == "std_ratio" else None


def _median(score: xr.DataArray, *, bare: bool = False) -> str:
    is_bias = ideal_score(str(score.name)) == 0
    return number(site_median(score), score.attrs["units"], signed=is_bias, bare=bare)


def _score_colours(name: str, variable: str) -> str:
    if name.startswith("rmse"):
        return "YlOrRd"
    if ideal_score(name) is None:
        return "viridis"
    colours = target_variable(variable).colours
    return f"{colours}_r" if name == "dry_spell_bias" else colours  # so that brown still means drier


def _maps(found: xr.Dataset, names: list[str], basemap: Basemap) -> Image:
    variable, columns = found.attrs["variable"], []
    for name in names:
        score, colours = found[name], _score_colours(name, variable)
        scale = Scale.fitting([score.values], shown_units(score.attrs["units"]), colours, centre=ideal_score(name))
        columns.append([Panel(each.values, scale, f"median {_median(each)}") for each in score])
    figure = draw_maps(
        basemap,
        f"{variable_name(variable)}: scores by site",
        list(zip(*columns, strict=True)),
        row_labels=list(found["model"].values),
        headings=[sentence_case(found[name].attrs["long_name"]) for name in names],
    )
    return Image.of(figure, f"Deterministic values against the observations, {held_out_days(found)}.")


def headline(scored: xr.Dataset, variable: str, benchmark: xr.Dataset | None = None) -> str:
    """Give one model's main scores in words, with the benchmark's beside them."""
    parts = []
    for name in target_variable(variable).headline_scores:
        if name in scored and math.isfinite(site_median(scored[name])):
            beside = "" if benchmark is None else f" (GLM4 {_median(benchmark[name])})"
            parts.append(f"{scored[name].attrs['long_name']} {_median(scored[name])}{beside}")
    return ", ".join(parts)


def against_benchmark(assessed: xr.Dataset, model: str) -> tuple[int, str]:
    """Give 1 if a model is clearly better than the GLM4 benchmark, -1 if clearly worse, or 0; and say so."""
    own, benchmark = assessed.sel(model=model), assessed.sel(model=BENCHMARK)
    chance = 1 / math.sqrt(assessed.attrs["matched_days"])
    if "rocss" in own and own["rocss"].notnull().any():
        ours, theirs = own["rocss"], benchmark["rocss"]
        gain, margin = site_median(ours) - site_median(theirs), max(_OTHER_ROCSS, chance / 2)
    else:
        ours, theirs = own["rmse"], benchmark["rmse"]
        gain, margin = 1 - site_median(ours) / site_median(theirs), max(_OTHER_RMSE, chance)
    sign = int(np.sign(gain)) if abs(gain) > margin else 0
    words = {1: "better than", 0: "these days cannot tell it from", -1: "worse than"}[sign]
    return sign, f"{words} the GLM4 benchmark in {ours.attrs['long_name']}, {_median(ours)} against {_median(theirs)}"


def _skill_warnings(assessed: xr.Dataset, model: str) -> Iterator[tuple[str, str]]:
    """Yield the name of each concern, and its words."""
    own, target = assessed.sel(model=model), target_variable(assessed.attrs["variable"])
    skill = own["spearman" if target.has_dry_days else "pearson"]
    if not site_median(skill) >= _WEAK:
        yield "no skill", f"little day-to-day skill ({skill.attrs['long_name']} {_median(skill)})"
    if BENCHMARK in assessed["model"] and (compared := against_benchmark(assessed, model))[0] < 0:
        yield "worse than benchmark", compared[1]
    noise = site_median(own["rmse"]) / math.sqrt(assessed.attrs["matched_days"] / _DAYS_OF_MEMORY)
    if abs(site_median(own["mean_bias"])) > target.notable_bias and abs(site_median(own["bias"])) > 2 * noise:
        yield "biased", f"the mean is off by {_median(own['mean_bias'])} {held_out_days(assessed)}"


def extremes_section(assessment: xr.Dataset, with_weather: Collection[str] = ()) -> PageSection:
    """`with_weather` names the models that draw calibrated weather already."""
    variable = assessment.attrs["variable"]
    title, section = variable_name(variable), PageSection(f"{variable_name(variable)}: extremes and coherence")
    target = target_variable(variable)
    biases = [f"{index}_bias" for index in target.extremes]
    cases, published = {}, {}
    for model in assessment["model"].values:
        for mode in assessment["mode"].values:
            if (case := assessment.sel(model=model, mode=mode))["rmse"].notnull().any():
                label = model if model == BENCHMARK and mode == DETERMINISTIC else f"{model}, {mode}"
                cases[label] = case
                if mode == case["published"]:
                    published[model] = case
    colours = {_OBSERVED: INK, **colours_of(cases, BENCHMARK)}
    boxes = [
        Boxes(
            score_label(assessment[name]),
            {label: case[name].values for label, case in cases.items()},
            ideal=ideal_score(name),
        )
        for name in (*biases, "std_ratio")
    ]
    exceedances = {label: case["exceedance"].values for label, case in cases.items()}
    boxes.append(
        Boxes(
            score_label(assessment["exceedance"]), {_OBSERVED: assessment["observed_exceedance"].values, **exceedances}
        )
    )
    section.blocks += [
        _table(assessment, cases, biases),
        Image.of(
            box_plots(f"{title}: extremes {held_out_days(assessment)}", boxes, colours | {_OBSERVED: "#5f6b78"}),
            "An expected value varies less than the weather, so deterministic values miss extremes that "
            "sampling restores. The last panel tests extrapolation: in an unchanged climate 1% of the days "
            "exceed the 99th percentile observed in the training period.",
        ),
    ]
    if assessment.sizes["distance"]:
        section.blocks.append(_correlation_figure(assessment, cases, colours))
    for model, case in published.items():
        if model != BENCHMARK:
            is_mendable = model not in with_weather
            section.warnings += [
                concern(
                    "uncalibrated" if is_mendable else "miscalibrated",
                    f"{subject(variable, model)}: {text}",
                    variable=variable,
                )
                for text in _extreme_warnings(case, biases, target.notable_extreme_bias)
            ]
    return section


def _adjacent(correlation: xr.DataArray) -> float:
    return float(correlation[0]) if correlation.size else np.nan


def _site_mean(values: xr.DataArray) -> float:
    return float(statistics.mean(values.values.ravel()))


def _table(assessment: xr.Dataset, cases: dict[str, xr.Dataset], biases: list[str]) -> PageTable:
    units = assessment["area_mean_p98"].attrs["units"]

    def shared(case: xr.Dataset, prefix: str = "") -> list[str]:
        return [
            number(_site_mean(case[f"{prefix}exceedance"]), "%", bare=True, decimals=2),
            number(_adjacent(case[f"{prefix}neighbour_correlation"])),
            number(float(case[f"{prefix}area_mean_p98"]), units, bare=True),
        ]

    rows = [[_OBSERVED, *("" for _ in biases), *shared(assessment, "observed_")]]
    for label, case in cases.items():
        medians = [
            number(site_median(case[name]), case[name].attrs["units"], signed=True, bare=True) for name in biases
        ]
        rows.append([label, *medians, *shared(case)])
    header = [
        "Values",
        *(score_label(assessment[name]) for name in biases),
        "Days above the training 99th percentile (%)",
        "Correlation of adjacent sites",
        with_shown_units("98th percentile of the area mean", units),
    ]
    return PageTable(
        "Biases and correlations are medians over the sites; the share of days is their mean.", header, rows
    )


def _correlation_figure(assessment: xr.Dataset, cases: dict[str, xr.Dataset], colours: dict[str, str]) -> Image:
    variable = assessment.attrs["variable"]
    figure, (axes,) = chart_grid(
        f"{variable_name(variable)}: correlation between sites",
        [""],
        columns=1,
        size=(7.5, 3.4),
        legend=colours,
        below=0.5,
    )
    lines = {label: case["neighbour_correlation"] for label, case in cases.items()}
    for label, line in (lines | {_OBSERVED: assessment["observed_neighbour_correlation"]}).items():
        axes.plot(line["distance"], line, "o-", color=colours[label], markersize=3.5)
    axes.set(
        xlabel="Distance (km)", ylabel="Median correlation", xlim=(0, None), ylim=(min(axes.get_ylim()[0], 0), 1.02)
    )
    has_dry_days = target_variable(variable).has_dry_days
    values = "daily amounts" if has_dry_days else "daily departures from the calendar month's mean"
    return Image.of(
        figure, f"Pearson correlation of {values}. Below the observed line, a day's map is noisier than in nature."
    )


def _extreme_warnings(case: xr.Dataset, biases: list[str], notable_bias: float) -> Iterator[str]:
    mode = case["mode"].item()
    off = [
        f"{case[name].attrs['long_name']} {number(site_median(case[name]), case[name].attrs['units'], signed=True)}"
        for name in biases
        if abs(site_median(case[name])) > notable_bias
    ]
    if off and case.attrs["matched_days"] >= SHORT_TEST:
        advice = " Expected values vary less than the weather." if mode == DETERMINISTIC else ""
        yield f"the {mode} values miss the extremes ({', '.join(off)}).{advice}"
    ours, observed = _site_mean(case["exceedance"]), _site_mean(case["observed_exceedance"])
    enough = max(ours, observed) / 100 * case.attrs["matched_days"] >= _LEAST_EXCEEDANCES
    if enough and not observed / _EXCEEDANCE_FACTOR <= ours <= observed * _EXCEEDANCE_FACTOR:
        yield (
            f"the {mode} values exceed the training period's 99th percentile on {ours:.2f}% of the days, "
            f"the observations on {observed:.2f}%."
        )
    ours, observed = (_adjacent(case["neighbour_correlation"]), _adjacent(case["observed_neighbour_correlation"]))
    if ours < observed - _LOST_CORRELATION:
        yield f"daily maps are noisy: adjacent sites correlate at {ours:.2f}, against {observed:.2f} observed."


def realizations_section(stacks: Sequence[xr.Dataset], basemap: Basemap) -> PageSection:
    """From one variable's `stack_realizations` of the test period, of the folds, or of both."""
    variable = stacks[0].attrs["variable"]
    cases = {case_label(model, each): each.sel(model=model) for each in stacks for model in each["model"].values}
    section = PageSection(f"{variable_name(variable)}: realizations")
    section.blocks += [_skill_table(cases), _histograms(variable, cases), _spread_maps(variable, cases, basemap)]
    section.blocks.append(_persistence_table(cases))
    if any("partner" in each.dims for each in stacks):
        section.blocks.append(_correlation_table(cases))
    for label, case in cases.items():
        if case["published_sampling"] == "deterministic":
            continue
        mode = case["sampling"].item()
        ratios = (
            f"{_shown(case['spread_error'])} at the sites and {_shown(case['area_spread_error'])} for the area mean"
        )
        crps = number(site_median(case["crps"]), case["crps"].attrs["units"])
        section.results.append(f"{subject(variable, label)}: fair CRPS {crps}, spread over error {ratios}.")
        if case["too_sure"] or site_median(case["spread_error"]) > _TOO_UNSURE:
            fault = "too sure" if case["too_sure"] else "too unsure"
            message = (
                f"{subject(variable, label)}: the {mode} realizations are {fault}: "
                f"their spread over their error is {ratios}, where 1 is right"
            )
            name = "miscalibrated" if mode == "weather" else "uncalibrated"
            section.warnings.append(concern(name, message, variable=variable))
    return section


def _shown(score: xr.DataArray) -> str:
    return number(site_median(score), score.attrs["units"], bare=True)


def _skill_table(cases: Mapping[str, xr.Dataset]) -> PageTable:
    first = next(iter(cases.values()))
    names = [name for name in _SKILL if name in first]
    rows = [[label, case["sampling"].item(), *(_shown(case[name]) for name in names)] for label, case in cases.items()]
    caption = (
        f"Of {first.sizes['rank'] - 1} realizations; medians over the sites. Spread over error is 1 where they differ "
        f"from each other as much as from the observations. Rows under {TOO_SURE} are marked."
    )
    if any(case["published_sampling"] == "deterministic" for case in cases.values()):
        caption += " For a model that publishes deterministic values, this is what stochastic sampling would give."
    if any(case["sampling"] == "weather" and case.attrs["held_out"] == FOLDS for case in cases.values()):
        caption += " Weather sampling is fitted to the days out of fold, so only a test period can confirm its spread."
    header = ["Model", "Sampling", *(score_label(first[name]) for name in names)]
    flagged = [row for row, case in enumerate(cases.values()) if case["too_sure"]]
    return PageTable(caption, header, rows, text_columns=2, flagged=flagged)


def _histograms(variable: str, cases: Mapping[str, xr.Dataset]) -> Image:
    colours, title = colours_of(cases), f"{variable_name(variable)}: rank of the observation"
    figure, all_axes = chart_grid(title, [*_HISTOGRAMS.values()], columns=2, size=(5.6, 3), legend=colours, below=0.5)
    width = 0.8 / len(cases)
    for axes, name in zip(all_axes, _HISTOGRAMS, strict=True):
        for place, (label, case) in enumerate(cases.items()):
            x = case["rank"].values + (place - (len(cases) - 1) / 2) * width
            axes.bar(x, 100 * np.nan_to_num(case[name].values), width, color=colours[label])
        axes.axhline(100 / len(x), color=INK, linewidth=0.7, linestyle=(0, (4, 3)))
        axes.xaxis.set_major_locator(MaxNLocator(len(x) + 1, integer=True))
        axes.set(xlabel="Rank among the realizations, from the lowest", ylabel="Days (%)", xlim=(0.4, len(x) + 0.6))
    return Image.of(
        figure,
        "Calibrated realizations give the dashed line. A U means that they are too sure, a hump too unsure, and a "
        "slope biased. A tie, as of dry days, is shared among its ranks; days on which all values tie are left out.",
    )


def _spread_maps(variable: str, cases: Mapping[str, xr.Dataset], basemap: Basemap) -> Image:
    maps = {label: case["spread_error"].values for label, case in cases.items()}
    # The scale reaches beyond the limit of a warning, so that a good ratio is never drawn in a strong colour.
    scale = Scale.fitting(maps.values(), "Spread over error", "RdBu", centre=1, least_reach=1.5 * (1 - TOO_SURE))
    panels = [Panel(values, scale, label) for label, values in maps.items()]
    figure = draw_maps(basemap, f"{variable_name(variable)}: spread over error", wrapped(panels))
    return Image.of(figure, "Under 1 the realizations are too sure, and over 1 too unsure.")


def _persistence_table(cases: Mapping[str, xr.Dataset]) -> PageTable:
    first = next(iter(cases.values()))
    names = [str(name).removeprefix("sampled_") for name in first if str(name).startswith("sampled_")]
    rows = [
        [label, side, *(_shown(case[f"{side}_{name}"]) for name in names)]
        for label, case in cases.items()
        for side in ("observed", "sampled")
    ]
    return PageTable(
        "Medians over the sites. Spells and five-day values are each year's greatest, averaged over the years and "
        "the realizations.",
        ["Model", "Values", *(score_label(first[f"sampled_{name}"]) for name in names)],
        rows,
        text_columns=2,
    )


def _correlation_table(cases: Mapping[str, xr.Dataset]) -> PageTable:
    rows = []
    for label, case in cases.items():
        for partner in case["partner"].values if "partner" in case.dims else ():
            model, _, variable = partner.rpartition("/")
            both = [
                case[name].sel(partner=partner).item() for name in ("observed_area_correlation", "area_correlation")
            ]
            rows.append([label, subject(variable, model), *map(number, both)])
    return PageTable(
        "Correlation of the area means' daily anomalies with those of the other variables, within a realization.",
        ["Model", "With", "Observed", "Sampled"],
        rows,
        text_columns=2,
    )
