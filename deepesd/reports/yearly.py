"""The ensemble report's section that shows each variable year by year."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from deepesd.evaluate.ensemble import (
    HISTORICAL,
    RAW_GCMS,
    by_gcm,
)
from deepesd.evaluate.indices import INDICES, index_attrs
from deepesd.reports.charts import yearly_series
from deepesd.reports.page import (
    Image,
    PageSection,
    sentence_case,
    shown_units,
    variable_name,
)
from deepesd.reports.style import INK, colours_of

_CAPTION = (
    "Each index is taken at each site, and then averaged over the area. Lines are ensemble means, and bands the range "
    "of the GCMs. Incomplete years are left out. A model's single years are not meant to match the observed ones."
)


def yearly_section(combined: xr.Dataset) -> PageSection:
    section = PageSection(f"{variable_name(combined.attrs['variable'])}: year by year")
    experiments = list(combined["experiment"].values)
    for experiment in [name for name in experiments if name != HISTORICAL] or experiments:
        section.blocks += _figures(combined, experiment)
    return section


def _figures(combined: xr.Dataset, experiment: str) -> Iterator[Image]:
    """Only the members that ran the experiment, or the mean would jump where the historical run ends."""
    variable, yearly = combined.attrs["variable"], combined["yearly"].sel(experiment=experiment, drop=True)
    ran = yearly.notnull().any(["index", "region", "year"]).values
    if HISTORICAL in combined["experiment"]:
        yearly = yearly.fillna(combined["yearly"].sel(experiment=HISTORICAL, drop=True))
    if not ran.any():
        return
    yearly = yearly[ran]
    lines = {name: by_gcm(yearly, name) for name in dict.fromkeys(yearly["member_ensemble"].values)}
    colours = colours_of(dict.fromkeys(combined["member_ensemble"].values), RAW_GCMS) | {"Observed": INK}
    if combined["observed_yearly"].notnull().any():
        lines = {"Observed": combined["observed_yearly"].expand_dims("gcm", -1), **lines}
    shown = np.any([line.notnull().any(["index", "region", "gcm"]) for line in lines.values()], axis=0)
    span, caption = "each year", _CAPTION
    if (months := combined.attrs["months"]) != "all":
        span = f"{months} of each year"
        caption += f" The data hold only {months}: these are values of that season, named by the year in which it ends."

    def image(subject: str, chosen: dict[str, tuple[str, str]]) -> Image:
        """`chosen` has the index and the region of each panel, by its title."""
        panels = {
            title: {name: line.sel(index=index, region=region).values[shown].T for name, line in lines.items()}
            for title, (index, region) in chosen.items()
        }
        figure = yearly_series(
            f"{variable_name(variable)}: {span} under {experiment} \N{EN DASH} {subject}",
            panels,
            years=combined["year"].values[shown],
            colours={name: colours[name] for name in lines},
            label=[shown_units(index_attrs(index, variable)["units"]) for index, _ in chosen.values()],
        )
        return Image.of(figure, caption)

    descriptions = {index: INDICES[index].description for index in combined["index"].values}
    # The whole domain comes first. The other regions take as few figures as they can.
    domain, *regions = combined["region"].values
    is_few = len(regions) <= len(descriptions)
    for region in [domain, *regions] if is_few else [domain]:
        yield image(region, {sentence_case(text): (index, region) for index, text in descriptions.items()})
    if not is_few:
        for index, text in descriptions.items():
            yield image(text, {region: (index, region) for region in regions})
