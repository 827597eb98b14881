"""Grids of maps. They are laid out by hand in inches, which is several times faster than a layout engine."""

import itertools
import textwrap
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.markers import TICKDOWN
from matplotlib.patches import Polygon, Rectangle
from matplotlib.transforms import Bbox

from deepesd.reports.basemap import Basemap
from deepesd.reports.page import with_shown_units
from deepesd.reports.style import GREY, INK, TITLE_HEIGHT, Scale, change_scale, new_figure

_LINE = 0.16  # inches per line of text
_CHARACTER = 0.009  # the width of one, in inches per point of font size
_GAP = 0.14
_MOST_DOTS = 28  # of stippling, along a map's side


@dataclass(frozen=True)
class Panel:
    values: np.ndarray  # per site
    scale: Scale
    title: str = ""
    _: KW_ONLY
    stippled: np.ndarray | None = None  # per site
    marker: tuple[float, float] | None = None  # lon, lat


def wrapped(panels: Sequence[Panel], columns: int = 4) -> list[Sequence[Panel]]:
    """Panels of one scale, in rows."""
    return [panels[start : start + columns] for start in range(0, len(panels), columns)]


def change_scales(columns: Sequence[np.ndarray], units: Sequence[str], variable: str) -> list[Scale]:
    """One for each column of maps. Those in the same units share theirs, so that a colour means one thing."""
    shared = {}
    for unit in dict.fromkeys(units):
        maps = np.array([column for column, own in zip(columns, units, strict=True) if own == unit])
        shared[unit] = change_scale(maps, with_shown_units("Change", unit), variable)
    return [shared[unit] for unit in units]


def draw_maps(
    basemap: Basemap,
    title: str,
    rows: Sequence[Sequence[Panel]],
    *,
    row_labels: Sequence[str] = (),
    headings: Sequence[str] = (),
) -> Figure:
    """Each column has the scale of its first panel; neighbours with the same scale share a colour bar."""
    columns = len(rows[0])
    width = min(10.4 / columns - _GAP, 2.9, 2.7 / basemap.aspect)
    height = width * basemap.aspect
    labels = [textwrap.wrap(label, max(int(11 * height), 10)) for label in row_labels]
    titles = [[_fit(panel.title, width) for panel in row] for row in rows]
    above = [_GAP / 2 + max(map(len, row)) * _LINE + 0.04 for row in titles]
    heads = [textwrap.wrap(heading, int(12.5 * width)) for heading in headings]
    top = TITLE_HEIGHT + _LINE * max(map(len, heads), default=0)
    left = 0.6 + _LINE * max(map(len, labels), default=0)
    total_width = max(left + columns * (width + _GAP), 5.5)
    total_height = top + sum(above) + len(rows) * height + 0.85
    figure = new_figure(total_width, total_height, title)
    # One axes, in inches, holds every map and colour bar: making an axes takes longer than drawing a map.
    sheet = figure.add_axes((0, 0, 1, 1), xlim=(0, total_width), ylim=(0, total_height))
    sheet.set_axis_off()

    bottom = total_height - top
    for column, lines in enumerate(heads):
        x = left + column * (width + _GAP) + width / 2
        sheet.text(x, bottom - 0.05, "\n".join(lines), ha="center", va="bottom", weight="bold")
    for number, row in enumerate(rows):
        bottom -= above[number] + height
        for column, panel in enumerate(row):
            frame = Bbox.from_bounds(left + column * (width + _GAP), bottom, width, height)
            _draw(sheet, frame, basemap, panel)
            if lines := titles[number][column]:
                sheet.text(frame.x0 + width / 2, frame.y1 + 0.05, "\n".join(lines), ha="center", va="bottom")
            _label_frame(sheet, frame, basemap, left=column == 0, bottom=number == len(rows) - 1)
        if labels:
            text = "\n".join(labels[number])
            sheet.text(
                left - 0.5, bottom + height / 2, text, rotation=90, ha="right", va="center", ma="center", weight="bold"
            )
    for scale, group in itertools.groupby(panel.scale for panel in rows[0]):
        span = len(list(group)) * (width + _GAP)
        length = min(span - _GAP - 0.25, 4)
        _colour_bar(sheet, Bbox.from_bounds(left + (span - _GAP - length) / 2, 0.46, length, 0.11), scale)
        left += span
    return figure


def _colour_bar(sheet: Axes, frame: Bbox, scale: Scale) -> None:
    """A box for each class, and a point at an end beyond which values lie."""
    levels, colour_of = scale.norm.boundaries, ScalarMappable(scale.norm, scale.colours).to_rgba
    tip, middle = 0.05 * frame.width, (frame.y0 + frame.y1) / 2
    start = frame.x0 + tip if scale.norm.extend in ("min", "both") else frame.x0
    end = frame.x1 - tip if scale.norm.extend in ("max", "both") else frame.x1
    outline = [
        (frame.x0, middle),
        (start, frame.y0),
        (end, frame.y0),
        (frame.x1, middle),
        (end, frame.y1),
        (start, frame.y1),
    ]
    border = Polygon(outline, fill=False, edgecolor=GREY, linewidth=0.6, zorder=2)
    sheet.add_artist(border)
    edges = [frame.x0, *np.linspace(start, end, len(levels)), frame.x1]
    classes = np.array([levels[0] - 1, *(levels[:-1] + levels[1:]) / 2, levels[-1] + 1])
    sheet.pcolormesh(edges, frame.intervaly, colour_of(classes[None])).set_clip_path(border)

    places = np.interp(scale.ticks, levels, edges[1:-1], left=np.nan, right=np.nan)
    ticks = {
        x: f"{tick:zg}".replace("-", "\N{MINUS SIGN}")
        for x, tick in zip(places, scale.ticks, strict=True)
        if np.isfinite(x)
    }
    ticks = _spaced(ticks, size=8)
    sheet.plot(list(ticks), np.full(len(ticks), frame.y0), linestyle="", marker=TICKDOWN, markersize=3.5, color=INK)
    for x, text in ticks.items():
        sheet.text(x, frame.y0 - 0.09, text, ha="center", va="top", size=8)
    sheet.text((frame.x0 + frame.x1) / 2, frame.y0 - 0.27, scale.label, ha="center", va="top")


def _spaced(labels: dict[float, str], size: float) -> dict[float, str]:
    """Of labels along a line, by their places in inches: every second one where they would touch."""
    if len(labels) < 2:
        return labels
    places = sorted(labels)
    is_crowded = np.diff(places).min() < _CHARACTER * size * (max(map(len, labels.values())) + 1)
    return {x: labels[x] for x in places[::2]} if is_crowded else labels


def _fit(text: str, width: float) -> list[str]:
    return [line for part in text.splitlines() for line in textwrap.wrap(part, int(14.5 * width))]


def _placed(points: np.ndarray, frame: Bbox, basemap: Basemap) -> np.ndarray:
    """The basemap's points (..., 2) in inches, with x and y first."""
    return np.moveaxis(frame.p0 + (points - basemap.lower) * frame.size / (basemap.upper - basemap.lower), -1, 0)


def _draw(sheet: Axes, frame: Bbox, basemap: Basemap, panel: Panel) -> None:
    def line(points: np.ndarray, **style: Any) -> Artist:
        return sheet.plot(*_placed(points, frame, basemap), **style)[0]

    background = Rectangle((frame.x0, frame.y0), frame.width, frame.height, fc="#dde2e7", ec=GREY, lw=0.6, zorder=0)
    sheet.add_artist(background)
    drawn = [line(basemap.graticule, color="white", linewidth=0.6, zorder=0.5)]
    values, scale = np.ravel(panel.values), panel.scale
    shown = np.isfinite(values)
    if basemap.corners is None:
        x, y = _placed(basemap.centres[shown], frame, basemap)
        size = np.clip(600 * frame.width**2 / max(shown.sum(), 1), 5, 75)
        drawn.append(
            sheet.scatter(
                x, y, s=size, c=values[shown], norm=scale.norm, cmap=scale.colours, edgecolors=INK, linewidths=0.4
            )
        )
    else:
        x, y = _placed(basemap.corners, frame, basemap)
        drawn.append(sheet.pcolormesh(x, y, values.reshape(len(x) - 1, -1), norm=scale.norm, cmap=scale.colours))
    under_stations = 0.8 if basemap.corners is None else 2
    drawn.append(line(basemap.borders, color="#52606d", linewidth=0.3, zorder=under_stations))
    drawn.append(line(basemap.coasts, color=INK, linewidth=0.45, zorder=under_stations))
    drawn.append(line(basemap.outline, color="#00c2ff", linewidth=0.8))
    if panel.stippled is not None:
        dots = basemap.centres[np.ravel(panel.stippled) & shown & _thinned(basemap)]
        drawn.append(line(dots, ls="", marker="o", ms=2.1, color=INK, mec="white", mew=0.3))
    if panel.marker:
        point = basemap.project(*(np.array([each]) for each in panel.marker))
        drawn.append(line(point, ls="", marker="*", ms=11, color="#00c2ff", mec=INK, mew=0.6))
    for artist in drawn:
        artist.set_clip_path(background)
    if not shown.any():
        sheet.text(frame.intervalx.mean(), frame.intervaly.mean(), "no values", ha="center", va="center")


def _thinned(basemap: Basemap) -> np.ndarray:
    if basemap.corners is None:
        return np.ones(len(basemap.centres), bool)
    rows, columns = np.indices((basemap.corners.shape[0] - 1, basemap.corners.shape[1] - 1))
    every = max(round(max(rows.shape) / _MOST_DOTS), 1)
    return ((rows % every == 0) & (columns % every == 0)).ravel()


def _label_frame(sheet: Axes, frame: Bbox, basemap: Basemap, *, left: bool, bottom: bool) -> None:
    inches = frame.size / (basemap.upper - basemap.lower)
    parallels = {frame.y0 + (y - basemap.lower[1]) * inches[1]: text for y, text in basemap.parallels.items()}
    meridians = {frame.x0 + (x - basemap.lower[0]) * inches[0]: text for x, text in basemap.meridians.items()}
    for y, text in parallels.items() if left else ():
        sheet.text(frame.x0 - 0.05, y, text, ha="right", va="center", size=7, color="#52606d")
    for x, text in _spaced(meridians, size=7).items() if bottom else ():
        sheet.text(x, frame.y0 - 0.05, text, ha="center", va="top", size=7, color="#52606d")
