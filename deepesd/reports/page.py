"""What a report is made of, and its files."""

import base64
import io
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from importlib import resources
from pathlib import Path

import jinja2
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from deepesd.attention import Attention, most_serious_first
from deepesd.days import Period
from deepesd.evaluate.scores import difference_units, is_relative
from deepesd.readable import Readable
from deepesd.storage import atomic, write_text
from deepesd.targets import target_variable
from deepesd.text import inert

FORMAT_VERSION = 1
_DPI = 150
POINTS = "%-points"  # a difference of two percentages; the files say "%", as CF has no other name for it
_UNITS = {"degC": "°C", "1": "", "day": "days", "m s-1": "m/s", "W m-2": "W/m²"}
_DECIMALS = {"1": 3, "%": 1, POINTS: 1, "day": 1, "W m-2": 1}  # other units get two


@dataclass(frozen=True)
class Image:
    png: str  # base64
    size: tuple[int, int]  # CSS pixels
    caption: str

    @classmethod
    def of(cls, figure: Figure, caption: str) -> "Image":
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png", dpi=_DPI, metadata={"Software": None})
        width, height = (round(100 * side) for side in figure.get_size_inches())
        return cls(base64.b64encode(buffer.getvalue()).decode(), (width, height), caption)


@dataclass(frozen=True)
class PageTable:
    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    _: KW_ONLY
    text_columns: int = 1  # those before the numbers
    flagged: Sequence[int] = ()  # row numbers

    def __post_init__(self) -> None:
        if any(len(row) != len(self.header) for row in self.rows):  # a number would stand under another's heading
            raise ValueError(f"a row does not fit the header {list(self.header)}")


@dataclass
class PageSection:
    """A part of the page, and what it adds to the summary: `warnings` need attention, `results` inform."""

    title: str
    blocks: list[str | Image | PageTable] = field(default_factory=list)
    warnings: list[Attention] = field(default_factory=list)
    results: list[str] = field(default_factory=list)


@dataclass(frozen=True, repr=False)
class Report(Readable):
    """The page that was written, the files beside it, what needs attention, and the verdict if it has one."""

    path: Path
    files: list[Path]
    attention: list[Attention]  # the most serious first
    verdict: list[str] = field(default_factory=list)

    @property
    def warnings(self) -> list[str]:
        """What needs attention, as sentences."""
        return [str(item) for item in self.attention]

    def lines(self) -> list[str]:
        """Its path, verdict and warnings."""
        notes = [f"{item.severity}: {item}" for item in self.attention]
        return [f"Report: {self.path}", *(f"  {line}" for line in [*self.verdict, *notes])]


def write_report(
    path: Path,
    *,
    title: str,
    facts: Mapping[str, str],
    sections: Sequence[PageSection],
    groups: Mapping[str, xr.Dataset],
    tables: Mapping[str, pd.DataFrame | None],
    verdict: Sequence[str] = (),
    folded: bool = False,
) -> Report:
    """The page is written last, so it never stands beside older numbers.

    Tables go by a name suffix. One that is None is removed, as an earlier report may have left it.
    A `folded` page shows only the verdict and the warnings until the reader opens the rest.
    """
    files = [path.with_name(f"{path.stem}.nc")]
    described = {name.lower().replace(" ", "_"): text for name, text in facts.items()}
    with atomic(files[0]) as part:
        tree = xr.DataTree.from_dict(
            {
                "/": xr.Dataset(attrs={"title": title, "deepesd_format_version": str(FORMAT_VERSION), **described}),
                **groups,
            }
        )
        compressed = {
            f"/{group}": {name: {"zlib": True} for name, values in each.items() if values.size > 1000}
            for group, each in groups.items()
        }
        tree.to_netcdf(part, engine="netcdf4", encoding=compressed)
    for suffix, table in tables.items():
        file = path.with_name(f"{path.stem}{suffix}.csv")
        if table is None:
            file.unlink(missing_ok=True)
        else:
            write_csv(file, table)
            files.append(file)
    source = resources.files(__package__).joinpath("page.html").read_text("utf-8")
    template = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True).from_string(source)
    shown_in = {
        item: number for number, section in enumerate(sections, 1) if section.blocks for item in section.warnings
    }
    attention = most_serious_first(item for section in sections for item in section.warnings)
    page = template.render(
        title=title,
        facts=facts,
        sections=sections,
        attention=[(item, shown_in.get(item)) for item in attention],
        verdict=verdict,
        folded=folded,
        files=[file.name for file in files],
    )
    write_text(path, page)
    return Report(path, files, attention, list(verdict))


def write_csv(path: Path, table: pd.DataFrame) -> None:
    write_text(path, table.map(inert).to_csv(index=False, float_format="%.6g", lineterminator="\n"))


def variable_name(variable: str) -> str:
    return f"{target_variable(variable).title} ({variable})"


def years_of(period: str) -> str:
    years = Period.parse(period).years
    return f"{years[0]}\N{EN DASH}{years[-1]}" if len(years) > 1 else str(years[0])


def absolute_units(units: str) -> str:
    """Those in which a page tells the difference of two values in these units."""
    return POINTS if units == "%" else units


def change_units(index: str, variable: str) -> str:
    """Those in which a page tells a change or a bias of an index."""
    units = difference_units(index, variable)
    return units if is_relative(index, variable) else absolute_units(units)


def with_error_units(scored: xr.Dataset) -> xr.Dataset:
    """A copy in which the errors of a percentage, such as relative humidity, are in percentage points."""
    result = scored.copy()
    for name in map(str, scored):
        if name in ("rmse", "bias", "crps"):
            result[name].attrs["units"] = absolute_units(scored[name].attrs["units"])
        elif name.endswith("_bias"):
            result[name].attrs["units"] = change_units(name.removesuffix("_bias"), scored.attrs["variable"])
    return result


def shown_units(units: str) -> str:
    return _UNITS.get(units, units)


def with_shown_units(text: str, units: str) -> str:
    return f"{text} ({shown_units(units)})" if shown_units(units) else text


def sentence_case(text: str) -> str:
    return text[:1].upper() + text[1:]


def number(
    value: float, units: str = "1", *, signed: bool = False, bare: bool = False, decimals: int | None = None
) -> str:
    """Rounded to what its units can bear, and followed by them unless `bare`."""
    if not math.isfinite(value):
        return "n/a"
    if decimals is None:
        decimals = _DECIMALS.get(units, 2)
    sign = "+" if signed and round(value, decimals) else ""
    text = f"{float(value):{sign}z.{decimals}f}".replace("-", "\N{MINUS SIGN}")
    if bare:
        return text
    space = "" if units in ("%", "1") else " "
    return f"{text}{space}{shown_units(units)}"


def some_of(items: Iterable[str], most: int = 3) -> str:
    listed = list(dict.fromkeys(items))
    return "; ".join(listed[:most]) + (f"; and {len(listed) - most} more" if len(listed) > most else "")
