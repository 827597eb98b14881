"""Choose the keys of a recipe, and write each with its reason."""

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import reduce
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from deepesd.days import ALL_MONTHS, Period, month_of, runs_of, season_years
from deepesd.errors import InputError
from deepesd.read.remote import is_remote
from deepesd.regrid.grid import Grid, wrap
from deepesd.storage import write_text
from deepesd.workflows.init.survey import (
    ALOFT,
    AT_THE_SURFACE,
    Runs,
    observed_variables,
    reanalysis_channels,
)

_MARGIN = 4  # degrees of predictors around the observations
_STEP = 2  # degrees, about a GCM's
_FEWEST_YEARS = 4
_USUAL_EXPERIMENTS = {"historical": Period.of_years(1950, 2014), "ssp585": Period.of_years(2015, 2100)}
_OF_INTEREST = Period.of_years(1950, 2100)
_TEMPERATURES = ("tasmin", "tas", "tasmax")


def write_recipe(folder: Path, reanalysis: Sequence[str], observations: Sequence[str], catalog: str | None) -> Path:
    """Write the template, or a draft for these files."""
    if (path := folder / "recipe.yaml").exists():
        raise InputError(f"{path} exists already: move it away, or name another folder")
    text = (files("deepesd.recipe") / "template.yaml").read_text(encoding="utf-8")
    if reanalysis or observations or catalog:
        draft = _Draft(folder, reanalysis, observations, catalog)
        text = "\n".join([*draft.lines(), "", text[text.index("# cluster:") :]])
    write_text(path, text)
    return path


class _Draft:
    def __init__(
        self, folder: Path, reanalysis: Sequence[str], observations: Sequence[str], catalog: str | None
    ) -> None:
        self.folder, self.reanalysis, self.observations, self.catalog = folder, reanalysis, observations, catalog
        self.predictors = reanalysis_channels(reanalysis) if reanalysis else {}
        self.observed = observed_variables(observations) if observations else {}
        is_there = catalog and (is_remote(catalog) or Path(catalog).is_file() or any(Path(catalog).glob("*")))
        self.runs = Runs.of(catalog) if catalog and is_there else None
        self.channels = self._choose_channels()
        self.held = [*(self.predictors[name] for name in self.channels if self.predictors), *self.observed.values()]
        self.days = reduce(np.intersect1d, [each.days for each in self.held]) if self.held else np.empty(0, int)
        if self.runs:
            self.days = self.days[np.isin(month_of(self.days), list(self.runs.months))]
        self.months = tuple(np.unique(month_of(self.days)).tolist()) or ALL_MONTHS

    def lines(self) -> Iterator[str]:
        yield "# A deepesd recipe, drafted from your files. Paths count from this file. Lines marked YOURS need you."
        yield "format_version: 1"
        yield "name: my-ensemble"
        yield "workdir: results"
        if self.months != ALL_MONTHS:
            yield f"months: {_text(self.months)}   # those that all the files have"
        for section in (self._predictors, self._observations, self._periods, self._models, self._ensemble):
            yield ""
            yield from section()

    def _choose_channels(self) -> list[str]:
        """Take the usual fields that the reanalysis has, except those that would cost over half of the GCMs."""
        offered = [name for name in self.predictors or ALOFT if not self.runs or self.runs.gcms_with([name])]
        wanted = [name for name in offered if name in ALOFT]
        if not any(name.startswith("ta") for name in wanted):
            wanted += [name for name in offered if name[:2] == "ta" and name != "tas"][:1] or [
                name for name in offered if name in AT_THE_SURFACE
            ]
        if not wanted:
            raise InputError(
                f"{self.catalog} has none of the reanalysis's {', '.join(self.predictors)}, as daily fields"
            )
        if not self.runs:
            return wanted
        chosen: list[str] = []
        for name in wanted:
            if not chosen or 2 * len(self.runs.gcms_with([*chosen, name])) >= len(self.runs.gcms_with(chosen)):
                chosen.append(name)
        return chosen

    def _predictors(self) -> Iterator[str]:
        yield "predictors:"
        yield f"  variables: {_text(self.channels)}   # the usual large-scale fields that your files share"
        yield from (f"  # {line}" for line in self._trade_offs())
        paths = self._paths(self.reanalysis) or "data/era5/*.nc"
        yield f"  reanalysis: {_text(paths)}" + (
            "" if self.reanalysis else "   # `deepesd fetch` writes requests for it"
        )
        yield from self._grid()
        yield "  context_days: [-1, 0, 1]    # the days before and after add skill, above all for rain"

    def _trade_offs(self) -> Iterator[str]:
        if not self.runs:
            return
        runs, chosen = self.runs, self.channels
        yield f"GCMs that have them all: {len(runs.gcms_with(chosen))}"
        fewer = {name: [each for each in chosen if each != name] for name in chosen if len(chosen) > 1}
        more = {name: [*chosen, name] for name in self.predictors if name not in chosen}
        for word, options in (("Without", fewer), ("With", more)):
            if options:
                yield f"{word} " + "; ".join(f"{name}: {len(runs.gcms_with(each))}" for name, each in options.items())

    def _grid(self) -> Iterator[str]:
        if not self.observed:
            yield "  grid: {lon: [-12, 6], lat: [34, 46], step: 2}   # YOURS: a few degrees wider than the observations"
            return
        west, east, south, north = _bounds(next(iter(self.observed.values())).grid)
        box = np.array(
            [np.floor(west) - _MARGIN, np.ceil(east) + _MARGIN, np.floor(south) - _MARGIN, np.ceil(north) + _MARGIN]
        )
        box[2:] = box[2:].clip(-88, 88)
        step: dict[str, int] = {"step": _STEP}
        if self.predictors:
            grid = self.predictors[self.channels[0]].grid
            limits = np.array(_bounds(grid))
            limits[:2] = box[:2] if grid.is_periodic else limits[:2] + 360 * round((west - limits[:2].mean()) / 360)
            if limits[0] > east or limits[1] < west or limits[2] > north or limits[3] < south:
                raise InputError(f"the reanalysis, {grid}, does not reach the observations")
            inside = np.concatenate([box[:2].clip(*limits[:2]), box[2:].clip(*limits[2:])])
            is_coarse = grid.is_regular and len(grid.lat) > 1 and np.abs(np.diff(grid.lat)).min() > 0.7 * _STEP
            if np.array_equal(inside, limits) and (
                is_coarse or min(np.ptp(inside[:2]), np.ptp(inside[2:])) < 3 * _STEP
            ):
                yield "  # There is no `grid`, as the reanalysis covers only the region."
                return
            box, step = inside, {} if is_coarse else step
        stated = {"lon": box[:2].round(3).tolist(), "lat": box[2:].round(3).tolist(), **step}
        yield f"  grid: {_text(stated)}   # up to {_MARGIN} degrees around the observations, about as coarse as a GCM"

    def _observations(self) -> Iterator[str]:
        if not any(held.files for held in self.observed.values()):
            yield (
                f"observations: {_text(self._paths(self.observations))}"
                if self.observed
                else "observations: data/eobs/*.nc   # YOURS"
            )
        else:
            yield "observations:"
            for name, held in self.observed.items():
                source = {"files": self._paths(held.files)} | (
                    {"units": held.guessed_units} if held.guessed_units else {}
                )
                mark = "   # YOURS to check: the table states no units" if held.guessed_units else ""
                yield f"  {name}: {_text(source)}{mark}"
        if self.observed:
            yield f"# They are on {next(iter(self.observed.values())).grid}. `target` would crop them."

    def _periods(self) -> Iterator[str]:
        years = self._whole_years()
        tested = max(len(years) // 5, 1)
        past = self._experiments().get("historical", _OF_INTEREST)
        in_past = [days for days in years if past.contains(days).all()]
        if not in_past:
            raise InputError(f"the GCMs' historical runs, {past}, share no year with the reanalysis and observations")
        yield "periods:"
        yield f"  train: {_span(years[:-tested])}   # four fifths of the {len(years)} years that the files share"
        yield f"  test: {_span(years[-tested:])}   # the rest, which only `validate` sees"
        yield f"  reference: {_span(in_past)}   # where the GCMs are matched to the reanalysis"
        yield f"  folds: {min(5, len(years) - tested)}   # for `sampling: weather`; each is one more training"

    def _whole_years(self) -> list[np.ndarray]:
        """List the days of each year or season that lacks next to none."""
        days = self.days if self.held else Period.of_years(1979, 2014).days("standard")
        usual = len(Period.of_years(2001, 2001).days("standard", self.months))
        years = [days[run] for run in runs_of(season_years(days, self.months))] if len(days) else []
        years = [each for each in years if len(each) >= 0.98 * usual]
        if len(years) < _FEWEST_YEARS:
            spans = " and ".join(dict.fromkeys(str(Period.spanning(each.days)) for each in self.held))
            raise InputError(
                f"the files share {len(years)} whole years, and {_FEWEST_YEARS} are needed: they span {spans}"
            )
        return years

    def _models(self) -> Iterator[str]:
        names = list(self.observed) or ["tas", "pr"]
        joint = [name for name in _TEMPERATURES if name in names]
        groups = {"temperature": joint} if len(joint) > 1 else {}
        groups |= {name: [name] for name in names if name not in groups.get("temperature", ())}
        yield "models:   # realizations are calibrated weather; docs/choosing.md has the other methods"
        for name, variables in groups.items():
            keys: dict[str, Any] = (
                {"variables": variables, "constraint": "additive", "distribution": "gaussian"}
                if len(variables) > 1
                else {}
            )
            signal, why = self._signal(variables)
            yield f"  # {why}"
            yield f"  {name}: {_text(keys | {'sampling': 'weather', 'calibration': 'full', 'signal': signal})}"
        yield ""
        yield "harmonization: {window: 31}   # a running mean, which leaves no steps between blocks of years"

    def _signal(self, variables: list[str]) -> tuple[str, str]:
        if not any(name.startswith("ta") for name in self.channels):
            return "network", "No predictor is a temperature, so the slow change is the network's own."
        if self.runs and 2 * len(self.runs.gcms_with(self.channels + variables)) <= len(
            self.runs.gcms_with(self.channels)
        ):
            return (
                "anchored",
                f"Too few GCMs have their own {' and '.join(variables)}, so the predictors set the change.",
            )
        return "quantile-delta", f"Each quantile changes as the GCM's own {', '.join(variables)} does."

    def _experiments(self) -> dict[str, Period]:
        """Give each experiment the dates that most of its runs have."""
        if not self.runs:
            return _USUAL_EXPERIMENTS
        spans: dict[str, Counter[Period]] = {}
        having = Counter(name for member in self.runs.rows for name in self.runs.experiments(member, self.channels))
        for member in self.runs.rows:
            for name in self.runs.experiments(member, self.channels):
                usual = _USUAL_EXPERIMENTS["historical" if name == "historical" else "ssp585"]
                span = self.runs.span(member, name, self.channels) or usual
                # A member needs every scenario of the recipe, so a rare one would leave most members out.
                if span.overlaps(_OF_INTEREST) and 2 * having[name] >= max(
                    having[other] for other in having if other[:3] == name[:3]
                ):
                    within = Period(max(span.start, _OF_INTEREST.start), min(span.end, _OF_INTEREST.end))
                    spans.setdefault(name, Counter())[within] += 1
        return {name: counts.most_common(1)[0][0] for name, counts in spans.items()}

    def _ensemble(self) -> Iterator[str]:
        yield "ensemble:"
        yield f"  catalogs: [{_text(self._paths([self.catalog]) if self.catalog else 'data/cmip6')}]"
        example = "select: {source_id: [MPI-ESM1-2-LR, CanESM5]}"
        yield f"  # {example}" + ("" if self.runs else "   # YOURS: `deepesd fetch --dry-run` lists the complete GCMs")
        yield "  experiments:" + ("   # those at hand, with the dates that most runs have" if self.runs else "")
        for name, period in self._experiments().items():
            yield f"    {name}: {_span([np.array([period.start, period.end])])}"

    def _paths(self, patterns: Sequence[str]) -> str | list[str]:
        """Count paths inside the recipe's folder from there, so that it can be moved."""
        folder, paths = self.folder.resolve(), []
        for pattern in patterns:
            whole = Path(os.path.normpath(Path(pattern).expanduser().absolute()))
            paths.append(
                pattern
                if is_remote(pattern)
                else str(whole.relative_to(folder) if whole.is_relative_to(folder) else whole)
            )
        return paths[0] if len(paths) == 1 else paths


def _text(value: Any) -> str:
    """Write a value as YAML on one line, quoted where it must be."""
    plain = list(value) if isinstance(value, tuple) else value
    return yaml.safe_dump([plain], default_flow_style=True, width=10**6, allow_unicode=True, sort_keys=False).strip()[
        1:-1
    ]


def _span(years: list[np.ndarray]) -> str:
    start, end = int(years[0][0]), int(years[-1][-1])
    if month_of(start) == 1 and month_of(end) == 12:
        return f"{start // 10000}/{end // 10000}"
    return "/".join(f"{day // 10000}-{month_of(day):02d}" for day in (start, end))


def _bounds(grid: Grid) -> tuple[float, float, float, float]:
    """Give west, east, south and north. A region across the date line goes on past 180."""
    lat, lon = grid.points()
    if np.isnan(lat).any():
        raise InputError("the stations have no positions: put their list beside the tables, as stations.csv")
    lon = min(wrap(lon), lon % 360, key=lambda each: np.ptp(each).round(3))
    return float(lon.min()), float(lon.max()), float(lat.min()), float(lat.max())
