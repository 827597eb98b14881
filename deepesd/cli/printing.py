"""Results as plain text."""

import sys
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import xarray as xr

    from deepesd.readable import Readable
    from deepesd.workflows.validate.command import Scores

_SCORES = {"rmse": "RMSE", "bias": "bias", "pearson": "Pearson correlation", "spearman": "Spearman", "rocss": "ROCSS"}
_REALIZATION_SCORES = {
    "crps": "CRPS",
    "brier": "Brier",
    "spread_error": "spread/error",
    "area_spread_error": "of the area mean",
}
_HELD_OUT = {"test": "test period", "folds": "out of fold (<model>-folds)"}

_PLAIN = str.maketrans({"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "°": "deg", "²": "2"})  # for batch logs


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    for row in (header, *rows):
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


def _median(values: "xr.DataArray") -> str:
    return f"{float(values.median()):.3f}" if values.count() else "n/a"


def scores(results: "Scores", in_full: bool = True) -> None:
    from deepesd.reports.page import with_error_units

    cases = [
        (model, name, with_error_units(scored)) for model, each in results.items() for name, scored in each.items()
    ]
    kinds = dict.fromkeys(_HELD_OUT[scored.attrs["held_out"]] for _, _, scored in cases)
    print(f"{' and '.join(kinds).capitalize()}, median over the sites:")
    rows = [[model, variable, scored["rmse"].units, *_medians(scored, _SCORES)] for model, variable, scored in cases]
    table(["model", "variable", "units", *_SCORES.values()], rows)
    if drawn := [case for case in cases if "crps" in case[2]]:
        _realizations(drawn, in_full)


def _medians(scored: "xr.Dataset", names: Iterable[str]) -> list[str]:
    return [_median(scored[name]) if name in scored else "" for name in names]


def _realizations(cases: Sequence[tuple[str, str, "xr.Dataset"]], in_full: bool) -> None:
    skill, weather = [], []
    for model, variable, scored in cases:
        sampling = scored.attrs["sampling"]
        if sampling != scored.attrs["published_sampling"]:
            sampling += " (unpublished)"
        verdict = "too sure" if scored["too_sure"] else ""
        skill.append([model, variable, sampling, *_medians(scored, _REALIZATION_SCORES), verdict])
        for name in (str(name).removeprefix("sampled_") for name in scored if str(name).startswith("sampled_")):
            both = _medians(scored, [f"sampled_{name}", f"observed_{name}"])
            weather.append([model, variable, scored[f"sampled_{name}"].long_name, *both])
        for partner in scored["partner"].values if "partner" in scored.dims else ():
            both = _medians(scored.sel(partner=partner), ["area_correlation", "observed_area_correlation"])
            weather.append([model, variable, f"area-mean correlation with {partner}", *both])
    print(f"\n{cases[0][2].sizes['rank'] - 1} realizations:")
    table(["model", "variable", "sampling", *_REALIZATION_SCORES.values(), ""], skill)
    if in_full:
        print()
        table(["model", "variable", "", "sampled", "observed"], weather)


def medians(found: "xr.Dataset", heading: str) -> None:
    """Of each index or score, over the sites that have it."""
    print(heading)
    rows = []
    for name, values in found.drop_vars("valid_days", errors="ignore").items():
        rows.append([str(name), _median(values), values.units, str(int(values.count()))])
    table(["", "median", "units", "sites"], rows)


def result(outcome: "Readable") -> None:
    """Its errors go to standard error."""
    for line in outcome.lines():
        print(line.translate(_PLAIN), file=sys.stderr if line.startswith("error: ") else sys.stdout, flush=True)
