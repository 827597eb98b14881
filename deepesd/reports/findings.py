"""The section of both reports that shows what the screening has found in the inputs."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from deepesd.attention import concern
from deepesd.days import iso
from deepesd.reports.charts import chart_grid
from deepesd.reports.page import Image, PageSection, some_of
from deepesd.reports.style import colours_of
from deepesd.screening.findings import Finding

_MOST_PLOTS = 24
_SERIES, _CONCERNED = "The series", "What the finding concerns"


def findings_section(findings: Sequence[Finding]) -> PageSection:
    """Give each finding in words, faults first, with a plot of the series around it."""
    in_order = sorted({each.id: each for each in findings}.values(), key=lambda each: not each.is_fault)
    section = PageSection("Findings in the inputs")
    for finding in in_order:
        section.blocks.append(
            f"Accepted, as {finding.id}: {finding.summary}." if finding.is_accepted else f"{finding}."
        )
    if plotted := [each for each in in_order if each.days][:_MOST_PLOTS]:
        colours = colours_of([_CONCERNED, _SERIES], muted=_SERIES)
        titles = [f"{each.subject}: {each.id}" for each in plotted]
        figure, all_axes = chart_grid("The series around each", titles, columns=2, size=(5.6, 2.6), legend=colours)
        for axes, finding in zip(all_axes, plotted, strict=True):
            _plot(axes, finding, colours)
        section.blocks.append(Image.of(figure, "Days that a series lacks, such as other seasons, are left out."))
    by_subject: dict[tuple[bool, str], list[Finding]] = {}
    for each in (each for each in in_order if not each.is_accepted):
        by_subject.setdefault((each.is_fault, each.subject if each.experiment else ""), []).append(each)
    for (is_fault, member), own in by_subject.items():
        words = "The inputs hold what cannot be climate" if is_fault else "Some inputs are suspect"
        message = f"{words}: {some_of(f'{each.summary} [{each.id}]' for each in own)}"
        variable = own[0].variable if len({each.variable for each in own}) == 1 else None
        name = "input fault" if is_fault else "suspect input"
        section.warnings.append(concern(name, message, variable=variable, member=member or None))
    return section


def _plot(axes: Axes, finding: Finding, colours: dict[str, str]) -> None:
    days = np.array(finding.days)
    values = np.array(finding.values)
    concerned = np.flatnonzero((days >= finding.first) & (days <= finding.last))
    axes.plot(values, color=colours[_SERIES], linewidth=1)
    axes.plot(concerned, values[concerned], ".", color=colours[_CONCERNED], markersize=4)
    ticks = np.linspace(0, len(days) - 1, 6).astype(int)[1:-1]
    axes.set_xticks(ticks, [iso(day) for day in days[ticks]])
    axes.set_ylabel(finding.label, size=8)
