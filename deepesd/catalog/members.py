"""The members of a catalog, and for each the rows to use: one grid, one table, the newest version."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from functools import cache
from itertools import combinations

import pandas as pd

from deepesd.catalog.cmip7 import EMISSION_DRIVEN, era_of_variant
from deepesd.catalog.scan import INSTITUTION_FILE, VARIANT, version_in, version_number
from deepesd.catalog.table import STORAGE_OPTIONS, column_rules
from deepesd.days import Period, day_of
from deepesd.experiments import era_of_scenario, is_emission_driven
from deepesd.read.remote import shown
from deepesd.variables import lookup

_TIME_RANGE = re.compile(r"_(\d{4,14})-(\d{4,14})(?:_[^/]*)?\.\w+$")
_TABLES = ("day", "eday")


@dataclass(frozen=True, order=True)
class Member:
    source_id: str  # the GCM
    member_id: str
    rcm_id: str = ""
    rcm_version: str = ""
    domain_id: str = ""
    mip_era: str = ""  # only where the variant label does not tell it, as for CMIP7
    emission_driven: bool = False  # CMIP7's esm-hist and the scenarios that continue it are a run of their own

    @classmethod
    def from_id(cls, member_id: str) -> "Member":
        """The member behind the id in a published file."""
        era = "CMIP7" if member_id.endswith("_CMIP7") else ""
        gcm, variant, rcm, version, domain, *_ = [*member_id.removesuffix("_CMIP7").split("_"), "", "", "", ""]
        source = gcm.removesuffix("-esm") if era else gcm
        return cls(source, variant, rcm, version, domain, mip_era=era, emission_driven=source != gcm)

    @property
    def gcm(self) -> str:
        """As the output names it. The two runs of a CMIP7 model would otherwise share their historical files' paths."""
        return f"{self.source_id}-esm" if self.emission_driven else self.source_id

    @property
    def id(self) -> str:
        parts = (self.gcm, self.member_id, self.rcm_id, self.rcm_version, self.domain_id, self.mip_era)
        return "_".join(filter(None, parts))

    @property
    def era(self) -> str:
        return self.mip_era or era_of_variant(self.member_id)

    def could_run(self, experiment: str) -> bool:
        """False for a scenario that continues another historical run than this member's."""
        era = era_of_scenario(experiment)
        if era == self.era == "CMIP7":
            return is_emission_driven(experiment) == self.emission_driven
        return era in (None, self.era)

    def matches(self, glob: str) -> bool:
        names = (self.id, self.gcm, self.source_id, self.member_id, self.rcm_id, f"{self.source_id}.{self.member_id}")
        return any(fnmatchcase(name.lower(), glob.lower()) for name in names if name)


@dataclass(frozen=True, kw_only=True)
class Row:
    path: str
    experiment: str
    variable: str
    table: str
    grid_label: str
    version: str
    institution: str
    dates: Period | None  # only a hint
    institution_file: str = ""  # in a scanned folder, the file whose word goes before `institution`
    format: str | None = None
    storage_options: str = field(default="", repr=False)
    brand: str = ""
    region: str = ""
    others: tuple[tuple[str, str], ...] = ()  # the columns that have no role, with their values

    @property
    def dataset(self) -> tuple[int, str, bool, str, bool, str]:
        """Rows that differ in this are never joined in time. The best sorts first: global, and with many levels."""
        rank = _TABLES.index(self.table) if self.table in _TABLES else len(_TABLES)
        return rank, self.table, self.region not in ("", "glb"), self.region, "hPa" in self.brand, self.brand


@cache
def variable_names(channel: str) -> tuple[str, ...]:
    """What a catalog may call the variable that holds a channel, best first, in lower case."""
    variable = lookup(channel)
    return tuple(dict.fromkeys([variable.name.lower(), variable.base.lower(), *variable.aliases]))


def _records(table: pd.DataFrame) -> list[dict[str, str]]:
    """As `to_dict("records")`, which takes the cells of text columns one by one."""
    columns = {str(name): column.tolist() for name, column in table.items()}
    return [dict(zip(columns, cells, strict=True)) for cells in zip(*columns.values(), strict=True)]


def by_member(table: pd.DataFrame) -> dict[Member, list[Row]]:
    members: dict[Member, list[Row]] = {}
    known = {*column_rules()["roles"], "rcm_id", EMISSION_DRIVEN, INSTITUTION_FILE, STORAGE_OPTIONS}
    others = [name for name in table.columns if name not in known | set(column_rules()["about_copies"])]
    for record in _records(table):
        member = Member(
            record["source_id"],
            _variant(record["member_id"]),
            rcm_id=record["rcm_id"],
            rcm_version=record["rcm_version"],
            domain_id=record["domain_id"],
            mip_era="CMIP7" if record["mip_era"] == "CMIP7" else "",
            emission_driven=record[EMISSION_DRIVEN] == "true",
        )
        members.setdefault(member, []).append(_row(record, others))
    return dict(sorted(members.items()))


def _variant(label: str) -> str:
    if VARIANT.fullmatch(label.lower()):
        return label.lower()
    # NA-CORDEX puts "driver.rcm" here, and states no variant.
    return "r0i0p0" if "." in label else label


def _row(record: dict[str, str], others: Sequence[str]) -> Row:
    path = shown(record["path"])
    return Row(
        path=path,
        experiment=record["experiment_id"].lower(),
        variable=record["variable_id"].lower(),
        table=record["table_id"].lower(),
        grid_label=record["grid_label"],
        version=record["version"] or version_in(path),
        institution=record["institution_id"],
        institution_file=record.get(INSTITUTION_FILE, ""),
        dates=_dates(record["time_range"], record["time_start"], record["time_end"], path),
        format=record["format"] or None,
        storage_options=record[STORAGE_OPTIONS],
        brand=record["branding_suffix"],
        region=record["region"] if record["branding_suffix"] else "",
        others=tuple((name, record[name]) for name in others if record[name]),
    )


def dates_in_name(name: str) -> Period | None:
    return _dates("", "", "", name)


def _dates(time_range: str, start: str, end: str, path: str) -> Period | None:
    stated = re.fullmatch(r"(\d{4,14})\s*[-_/]\s*(\d{4,14})", time_range) or _TIME_RANGE.search(path)
    ends = stated.groups() if stated else [text.removesuffix(".0").replace("-", "")[:8] for text in (start, end)]
    if not all(re.fullmatch(r"\d{4}(\d\d)*", text) for text in ends):
        return None
    first, last = (int((text + usual[len(text) - 4 :])[:8]) for text, usual in zip(ends, ("0101", "1231"), strict=True))
    return Period(first, last) if day_of(1, 1, 1) <= first <= last else None


def by_grid(rows: Sequence[Row]) -> dict[str, list[Row]]:
    """The native grid first. CMIP7 gives staggered winds a label of their own, so last comes one for each variable."""
    labels = sorted({row.grid_label for row in rows} or {""}, key=lambda label: (label != "gn", label))
    grids = {label: [row for row in rows if row.grid_label == label] for label in labels}
    if len(labels) > 1 and all(row.brand for row in rows):
        best = {name: _fullest_grid(grids, name) for name in {row.variable for row in rows}}
        if len(used := sorted(set(best.values()))) > 1:
            grids[" with ".join(used)] = [row for row in rows if row.grid_label == best[row.variable]]
    return grids


def _fullest_grid(grids: dict[str, list[Row]], variable: str) -> str:
    """The first of those that have the variable in most experiments."""
    return max(grids, key=lambda label: len({row.experiment for row in grids[label] if row.variable == variable}))


def choices(rows: Sequence[Row], channel: str, mix_versions: bool = False) -> list[list[Row]]:
    """The sets of rows that could each give the channel, best first: `day` before `Eday`.

    A set holds only its newest version, or with `mix_versions` all of them, the newest first.
    """
    names = variable_names(channel)
    sets: dict[tuple[tuple, int], list[Row]] = {}
    for row in rows:
        if row.variable in names:
            sets.setdefault((row.dataset, names.index(row.variable)), []).append(row)
    chosen = []
    for _, options in sorted(sets.items()):
        newest = max(version_number(row.version) for row in options)
        kept = {row.path: row for row in options if mix_versions or version_number(row.version) == newest}
        chosen.append(list(kept.values()))
    return chosen


def telling_columns(rows: Sequence[Row]) -> list[str]:
    """Name the columns without a role that tell two datasets of the same days apart, as an RCM's name would."""
    holders: dict[tuple[str, str], set[tuple[str, str]]] = {}
    rivals: dict[tuple, list[Row]] = {}
    for row in (row for row in rows if row.others):
        rivals.setdefault((row.experiment, row.variable, row.grid_label, row.dataset), []).append(row)
        for cell in row.others:
            holders.setdefault(cell, set()).add((row.experiment, row.variable))
    # What belongs to one file, such as a checksum, or is a number or date, names no dataset.
    labels = {cell for cell, own in holders.items() if len(own) > 1 and not re.fullmatch(r"v?[\d\W_TZ]+", cell[1])}
    columns: set[str] = set()
    for group in rivals.values():
        labelled = [(row.dates, labels.intersection(row.others)) for row in group]
        for (dates, cells), (other_dates, other_cells) in combinations(labelled, 2):
            if cells != other_cells and (not dates or not other_dates or dates.overlaps(other_dates)):
                columns |= dict(cells - other_cells).keys() & dict(other_cells - cells).keys()
    return sorted(columns)
