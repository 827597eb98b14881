"""The ensemble report's section that holds the historical runs to plain bias adjustment."""

import numpy as np
import pandas as pd

from deepesd.attention import concern
from deepesd.evaluate.baseline import OURS, QDM, RAW, VARIABILITY, multiple_of_qdm
from deepesd.reports.page import PageSection, PageTable, number, sentence_case, some_of, with_shown_units, years_of

_COLUMNS = {VARIABILITY: "Climate variability alone", RAW: "Raw GCM", QDM: "QDM", OURS: "Downscaled"}
_CLEARLY = 1.15  # the multiple moves by about a tenth from one seed to the next
_CLEARLY_IN_A_ROW = 1.5


def baseline_section(errors: pd.DataFrame) -> PageSection:
    """Average the errors over the drivers, and say for each method where it loses to QDM."""
    section = PageSection("Against bias adjustment")
    for ensemble, own in errors.groupby("ensemble", sort=False):
        is_held_out = own["held_out"].any()
        own = own[own["held_out"] == is_held_out]
        table = own.groupby(["variable", "index", "units"], sort=False)[list(_COLUMNS)].mean().reset_index()
        table = table.dropna(subset=[QDM, OURS]).reset_index(drop=True)
        loses = is_held_out & (table[OURS] > _CLEARLY_IN_A_ROW * np.fmax(table[QDM], table[VARIABILITY]))
        years = ", ".join(map(years_of, own["period"].unique()))
        caption = f"{ensemble}: mean absolute error against the observed climate of {years}, as a mean over the sites. "
        if is_held_out:
            caption += (
                "Neither training, harmonization nor QDM saw these years. The first column scores the observed years "
                "of the baseline in their place. Marked rows are half as large again as both that and QDM."
            )
            verdict = f"{ensemble}, in the held-out years {years}: {_verdict(multiple_of_qdm(table))}"
            if loses.any():
                verdict += f" It loses in {some_of((table['index'] + ' of ' + table['variable'])[loses], most=5)}."
            section.results.append(verdict)
            if multiple_of_qdm(table) > _CLEARLY:
                section.warnings.append(concern("worse than QDM", verdict))
        else:
            caption += "QDM was fitted to these very years, so only its spells and correlations are a fair test."
            section.results.append(
                f"{ensemble}: cannot tell whether it beats bias adjustment, as no three observed years of the "
                "historical run lie outside periods.train and periods.reference."
            )
        rows = [
            [
                row["variable"],
                with_shown_units(sentence_case(row["index"]), row["units"]),
                *(number(row[name], row["units"], bare=True) for name in _COLUMNS),
            ]
            for row in table.to_dict("records")
        ]
        header = ["Variable", "Index", *_COLUMNS.values()]
        section.blocks.append(PageTable(caption, header, rows, text_columns=2, flagged=np.flatnonzero(loses).tolist()))
    return section


def _verdict(multiple: float) -> str:
    errors = f"its errors are {multiple:.2f} times those of quantile delta mapping (QDM)"
    if multiple > _CLEARLY:
        return f"{errors}, so plain bias adjustment does better."
    if multiple < 1 / _CLEARLY:
        return f"{errors}, so it does better than plain bias adjustment."
    return f"{errors}. These years cannot tell which is better."
