"""Which station a table is of, and where: from a list, from the lines above its header, or from its columns."""

import re
import unicodedata
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path

import numpy as np

from deepesd.errors import InputError
from deepesd.read.stations import cells
from deepesd.read.stations.headings import PLAIN_IDS, heading, units_in, with_role
from deepesd.read.store import Asset, beside
from deepesd.text import TextTable, parse_table, read_text, split_line

Position = tuple[float, float]  # latitude, longitude


def legend_of(table: TextTable, column: int) -> str:
    """The rest of the line that starts with the column's heading. Equal headings have their lines in order."""
    text = table.header[column]
    lines = re.findall(rf"(?m)^[#\s]*{re.escape(text)}(?: *[=:;\t]|  ) *(.+)$", table.preamble)
    alike = table.positions[text]
    return lines[alike.index(column)] if text and len(lines) == len(alike) else ""


def legend_units(line: str) -> str:
    """In brackets, or in a cell of their own."""
    return next(filter(None, map(units_in, [*re.findall(r"\(([^()]*)\)", line), *line.split(";")[1:]])), "")


def labels_above(table: TextTable) -> list[str]:
    """A station's name over each column, where the line above the header gives them."""
    row = split_line(table.preamble.rpartition("\n")[2], table.delimiter)
    return row if len(row) == len(table.header) > 2 and not row[0] and all(row[1:]) else []


def station_id_above(table: TextTable) -> str:
    """From a line such as `Station ID: 42`, or from a row under such a heading."""
    rows = [split_line(line.lstrip("# "), table.delimiter) for line in table.preamble.split("\n")]
    for row, below in pairwise([*rows, []]):
        filled = [cell for cell in row if cell]
        pair = filled[0].split(":") if len(filled) == 1 else filled
        if len(pair) == 2 and heading(pair[0]).role == "id" and re.search(r"\d", pair[1]):
            return pair[1].strip()
        if (ids := with_role(row, "id")) and len(below) == len(row) > 1:
            return below[ids[0]]
    return ""


def positions_above(table: TextTable) -> dict[str, Position]:
    """By station id, from a small table or from words. The id is empty where none stands beside the position."""
    lines = [line.lstrip("# ") for line in table.preamble.split("\n")]
    for number, line in enumerate(lines):
        delimiter = table.delimiter if table.delimiter in line else " "
        header = split_line(line, delimiter)
        ids, lat, lon = (with_role(header, role) for role in ("id", "latitude", "longitude"))
        found = {}
        for row in (split_line(below, delimiter) for below in lines[number + 1 :] if lat and lon):
            if len(row) <= max(*lat, *lon, *ids) or not (position := _position(row[lat[0]], row[lon[0]])):
                break
            found[row[ids[0]].rstrip(":") if ids else ""] = position  # of a station that moved, the last
        if found:
            return found
    latitudes, longitudes = (
        re.findall(rf"(?i)\b{word}[\s:;,=\"]+(-?\d+(?:[.,]\d+)?(?:°? ?[nsew]\b)?)", table.preamble)
        for word in ("latitude", "longitude")
    )
    position = _position(latitudes[0], longitudes[0]) if len(latitudes) == len(longitudes) == 1 else None
    return {"": position} if position else {}


def _position(latitude: str, longitude: str) -> Position | None:
    lat, lon = cells.angle(latitude), cells.angle(longitude)
    return (lat, lon) if lat is not None and lon is not None and abs(lat) <= 90 and abs(lon) <= 360 else None


def id_column(table: TextTable) -> int | None:
    found = table.find(*PLAIN_IDS)
    return found if found is not None else next(iter(with_role(table.header, "id")), None)


def station_list(asset: Asset) -> TextTable | None:
    """The list that the source names, or the one beside its first table."""
    path = Path(asset.stations) if asset.stations else beside(Path(asset.location), "stations")
    if path is None:
        return None

    def is_header(keys: list[str]) -> bool:
        return all(with_role(keys, role) for role in ("id", "latitude", "longitude"))

    return parse_table(read_text(path), str(path), is_header, "station_id, longitude and latitude")


def is_listed_in(listing: TextTable | None) -> Callable[[str], bool]:
    ids = set(map(_loosely, listing.column(id_column(listing) or 0))) if listing else set()
    return lambda station: _loosely(station) in ids


def _loosely(station: str) -> str:
    """Spreadsheets drop leading zeros, and macOS writes accents apart from their letters."""
    return unicodedata.normalize("NFKC", station).lstrip("0").casefold()


def positions_in(table: TextTable) -> list[Position]:
    """Of each row, if the table has columns for them."""
    lat, lon = (with_role(table.header, role) for role in ("latitude", "longitude"))
    if not (lat and lon):
        return []
    return list(zip(cells.degrees(table, lat[0]).tolist(), cells.degrees(table, lon[0]).tolist(), strict=True))


def rows_in_list(listing: TextTable, ids: list[str], location: str) -> list[int]:
    """Find each station's row, which must give it one possible position."""
    places = positions_in(listing)
    exact: dict[str, list[int]] = {}
    loose: dict[str, list[int]] = {}
    for row, station in enumerate(listing.column(id_column(listing) or 0)):
        exact.setdefault(station, []).append(row)
        loose.setdefault(_loosely(station), []).append(row)
    rows = []
    for station in ids:
        matches = exact.get(station) or loose.get(_loosely(station), [])
        if len({places[row] for row in matches}) != 1:
            problem = "gives two positions for" if matches else "does not list"
            raise InputError(f"{listing.name} {problem} the station {station} of {location}")
        if not _is_possible(places[matches[0]]):
            raise cells.refusal(listing, matches[0], f"{station} has no possible position")
        rows.append(matches[0])
    return rows


def names_and_heights(listing: TextTable) -> dict[str, np.ndarray]:
    """Take what else the list says of its rows. Heights that are not plainly metres are left out."""
    described = {}
    if names := [at for at in with_role(listing.header, "name") if at != id_column(listing)]:
        described["station_name"] = np.array(listing.column(names[0]))
    for at in with_role(listing.header, "elevation")[:1]:
        if not re.search(r"(?i)\b(ft|feet)\b", listing.header[at]):
            texts = [cell.replace(",", ".") for cell in listing.column(at)]
            heights = np.array([float(text) if re.fullmatch(r"[-+]?\d+\.?\d*", text) else np.nan for text in texts])
            described["alt"] = np.where((heights > -500) & (heights < 9000), heights, np.nan)
    return described


def from_tables(stated: dict[str, set[Position]], location: str) -> list[Position]:
    """NaN for all unless every station has one: that is enough to score, but not to train."""
    for station, places in stated.items():
        if len(places) > 1 or not all(map(_is_possible, places)):
            problem = "two positions" if len(places) > 1 else "no possible position"
            raise InputError(f"{location} gives {problem} for the station {station}: give a list with `stations`")
    if not all(stated.values()):
        return [(np.nan, np.nan) for _ in stated]
    return [next(iter(places)) for places in stated.values()]


def _is_possible(position: Position) -> bool:
    return abs(position[0]) <= 90 and abs(position[1]) <= 360
