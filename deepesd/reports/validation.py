"""The validation report: how well each model predicts days that it has not seen, from the reanalysis."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.ticker import MaxNLocator

from deepesd.attention import Attention, concern
from deepesd.compute.executor import HERE, Executor
from deepesd.evaluate import statistics
from deepesd.evaluate.sites import layout_of
from deepesd.evaluate.validation import FOLDS, TEST
from deepesd.reports.basemap import Basemap
from deepesd.reports.charts import chart_grid
from deepesd.reports.findings import findings_section
from deepesd.reports.page import Image, PageSection, Report, with_error_units, write_report
from deepesd.reports.style import colours_of, house_style
from deepesd.reports.temperatures import order_section, range_section
from deepesd.reports.validation_sections import SHORT_TEST, extremes_section, realizations_section, skill_section
from deepesd.screening.findings import Finding

_DRAWING_SECONDS = 0.5  # for a section
_QUANTILES = {"median": 0.5, "p05": 0.05, "p25": 0.25, "p75": 0.75, "p95": 0.95}  # over the sites


@dataclass(frozen=True)
class LossHistory:
    """One network's loss after each epoch."""

    name: str
    training: Sequence[float]
    validation: Sequence[float]


def write_validation_report(
    path: Path,
    name: str,
    assessments: Sequence[xr.Dataset],
    *,
    realizations: Sequence[xr.Dataset] = (),
    order: pd.DataFrame | None = None,
    ranges: pd.DataFrame | None = None,
    losses: Sequence[LossHistory] = (),
    findings: Sequence[Finding] = (),
    facts: Mapping[str, str] | None = None,
    warnings: Sequence[Attention] = (),
    executor: Executor = HERE,
) -> Report:
    """From the results of `assess` and `stack_realizations`, each of one variable and kind of held-out days.

    The model named `BENCHMARK` is what the others are held to.
    """
    general = PageSection("General", warnings=list(warnings))
    tested = [each.attrs["matched_days"] for each in assessments if each.attrs["held_out"] == TEST]
    if tested and min(tested) < SHORT_TEST:
        message = f"The test period has only {min(tested)} days, so it cannot tell whether the extremes are right"
        general.warnings.append(concern("short test", message))
    drawings: list[Callable[[], PageSection]] = [partial(findings_section, findings)] if findings else []
    for variable in dict.fromkeys(each.attrs["variable"] for each in assessments):
        drawings += _drawings(
            {
                each.attrs["held_out"]: with_error_units(each)
                for each in assessments
                if each.attrs["variable"] == variable
            },
            [with_error_units(each) for each in realizations if each.attrs["variable"] == variable],
        )
    groups = {_group(each): each for each in assessments}
    rows = [row for each in assessments for row in _score_rows(each)]
    for each in realizations:
        groups[_group(each)] = _with_realizations(groups[_group(each)], each)
        rows += _score_rows(each.expand_dims(mode=["realizations"]).transpose("model", "mode", ...), reference="crps")
    area_rows = [row for each in realizations for row in _area_rows(each)]
    if order is not None:
        drawings.append(partial(order_section, order))
        groups["order"] = xr.Dataset({name: ("row", column.to_list()) for name, column in order.items()})
    ranges = ranges if ranges is not None and len(ranges) else None
    if ranges is not None:
        drawings.append(partial(range_section, ranges))
    if losses:
        drawings.append(partial(_training_section, losses))
    return write_report(
        path,
        title=f"Validation of {name}",
        facts=facts or {},
        sections=[general, *executor.map("drawing the figures", draw_section, drawings, seconds=_DRAWING_SECONDS)],
        groups=groups,
        tables={
            "": pd.DataFrame(rows),
            "-spatial": pd.concat(map(_spatial_rows, assessments)),
            "-realizations": pd.DataFrame(area_rows) if area_rows else None,
            "-order": order,
            "-range": ranges,
            "-losses": pd.concat(map(_loss_rows, losses)) if losses else None,
        },
    )


def _drawings(assessed: Mapping[str, xr.Dataset], realizations: list[xr.Dataset]) -> list[Callable[[], PageSection]]:
    """One variable's sections. Maps and extremes are of the test period, or of the folds if there is none."""
    main = assessed[TEST] if TEST in assessed else assessed[FOLDS]
    layout, folds = layout_of(main["rmse"]), assessed.get(FOLDS) if TEST in assessed else None
    basemap = Basemap.of(layout, main["rmse"].notnull().any(["model", "mode"]).values)
    with_weather = {model for each in realizations for model in each["model"].values[each["sampling"] == "weather"]}
    drawings: list[Callable[[], PageSection]] = [
        partial(skill_section, main, basemap, folds),
        partial(extremes_section, main, with_weather),
    ]
    if realizations:
        drawings.append(partial(realizations_section, realizations, basemap))
    return drawings


def draw_section(drawing: Callable[[], PageSection]) -> PageSection:
    with house_style():
        return drawing()


def _group(scored: xr.Dataset) -> str:
    variable = scored.attrs["variable"]
    return variable if scored.attrs["held_out"] == TEST else f"{variable}-{FOLDS}"


def _with_realizations(assessment: xr.Dataset, realizations: xr.Dataset) -> xr.Dataset:
    """A model that draws none, such as the benchmark, has NaN."""
    padded = realizations.drop_vars("published_sampling").reindex(
        model=assessment["model"].values, fill_value={"sampling": "deterministic"}
    )
    return assessment.assign(padded.assign_coords(layout_of(assessment["rmse"]).coords).data_vars)


def _training_section(losses: Sequence[LossHistory]) -> PageSection:
    return PageSection("Training", [_loss_figure(losses)])


def _loss_figure(losses: Sequence[LossHistory]) -> Image:
    colours = colours_of(["Training days", "Validation days"], "Training days")
    names = [each.name for each in losses]
    figure, all_axes = chart_grid("Loss by epoch", names, columns=3, size=(3.75, 2.9), legend=colours, below=0.5)
    for axes, each in zip(all_axes, losses, strict=True):
        for colour, values in zip(colours.values(), (each.training, each.validation), strict=True):
            axes.plot(np.arange(1, len(values) + 1), values, color=colour, marker="." if len(values) < 5 else "")
        if len(each.validation):
            best = int(np.argmin(each.validation))
            axes.plot(best + 1, each.validation[best], "o", color=colours["Validation days"])
        axes.set(xlabel="Epoch", ylabel="Loss")
        axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))
    return Image.of(figure, "The validation days are held out of the training period. The dot is their lowest loss.")


def _score_rows(assessment: xr.Dataset, reference: str = "rmse") -> list[dict[str, object]]:
    """Of each map, over the sites that have the `reference` score."""
    rows = []
    for name, score in assessment.items():
        if score.dims != assessment[reference].dims:
            continue
        for model, mode in np.ndindex(score.shape[:2]):
            values = score.values[model, mode].ravel().astype(float)
            values = values[assessment[reference][model, mode].notnull().values.ravel()]
            if sites := np.isfinite(values).sum():
                levels = statistics.quantiles(values, *_QUANTILES.values())
                rows.append(
                    {
                        "variable": assessment.attrs["variable"],
                        "model": str(score["model"].values[model]),
                        "mode": str(score["mode"].values[mode]),
                        "score": name,
                        "units": score.attrs["units"],
                        "sites": sites,
                        **dict(zip(_QUANTILES, levels, strict=True)),
                        "held_out": assessment.attrs["held_out"],
                    }
                )
    return rows


def _spatial_rows(assessment: xr.Dataset) -> pd.DataFrame:
    names = ["neighbour_correlation", "area_mean_p98"]
    table = assessment[[*names, *(f"observed_{name}" for name in names)]].to_dataframe(["model", "mode", "distance"])
    table = (
        table.drop(columns=["published", "crs"], errors="ignore")
        .dropna(subset="area_mean_p98")
        .reset_index()
        .rename(columns={"distance": "distance_km"})
    )
    table.insert(0, "variable", assessment.attrs["variable"])
    return table.assign(held_out=assessment.attrs["held_out"])


def _area_rows(realizations: xr.Dataset) -> list[dict[str, object]]:
    """The scores that are no maps. `of` is a histogram's rank, or the other variable of a correlation."""
    rows = []
    for model in realizations["model"].values:
        case = realizations.sel(model=model)
        for name, score in case.items():
            if score.dims == case["crps"].dims:
                continue
            labels = score[score.dims[0]].values if score.dims else [""]
            rows += [
                {
                    "variable": realizations.attrs["variable"],
                    "model": str(model),
                    "sampling": case["sampling"].item(),
                    "score": name,
                    "of": str(label),
                    "value": value,
                    "held_out": realizations.attrs["held_out"],
                }
                for label, value in zip(labels, score.values.ravel(), strict=True)
            ]
    return rows


def _loss_rows(losses: LossHistory) -> pd.DataFrame:
    table = pd.DataFrame({"training": pd.Series(losses.training), "validation": pd.Series(losses.validation)})
    return table.assign(network=losses.name, epoch=table.index + 1)[["network", "epoch", "training", "validation"]]
