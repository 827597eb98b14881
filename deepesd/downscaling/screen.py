"""Screen a whole member, or the reanalysis, from the figures in the predictor cache. The verdict is kept."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from deepesd.compute.executor import Task
from deepesd.downscaling.cache import CachedDays, PredictorCache
from deepesd.downscaling.predictors import GcmPredictors
from deepesd.errors import WorkError
from deepesd.model.metadata import ModelMetadata
from deepesd.read.series import FileSlice, identities
from deepesd.regrid.grid import Grid
from deepesd.results import Result, StoredResult
from deepesd.screening.climate import Climate, Relations
from deepesd.screening.figures import RunFigures
from deepesd.screening.findings import Finding, accepting, refuse_faults
from deepesd.screening.predictors import screen_run
from deepesd.screening.steps import is_of_variability
from deepesd.storage import digest

if TYPE_CHECKING:
    from deepesd.recipe.schema import Recipe


@dataclass(frozen=True)
class Verdict:
    findings: list[Finding]
    relations: Relations  # between the channels, in the past
    scores: dict[str, float]  # the highest of each kind, which says how near a run came to a finding


# Some days of an experiment, and the cache that they pass through.
Part = tuple[str, Sequence[FileSlice], PredictorCache]


@dataclass(frozen=True, eq=False, kw_only=True)
class Screening:
    """The checks of one subject's predictors. It holds no values, and can travel to a worker."""

    subject: str
    channels: tuple[str, ...]
    grid: Grid
    calendar: str
    experiments: dict[str, list[CachedDays]]  # the past first
    climate: Climate
    of_headers: list[Finding]
    accepted: Sequence[str]
    stored: StoredResult
    reading: tuple[Task, ...]
    is_predictor: bool = True  # if not, only its slow change is used, and no published day rests on a wild one

    @classmethod
    def of(
        cls, recipe: "Recipe", subject: str, parts: Sequence[Part], climate: Climate, of_headers: Sequence[Finding]
    ) -> "Screening":
        """Plan the checks of these days. The first experiment is the past of the others."""
        every = [file_slice for _, file_slices, _ in parts for file_slice in file_slices]
        experiments: dict[str, list[CachedDays]] = {}
        for name, file_slices, cache in parts:
            experiments.setdefault(name, []).extend(cache.cached_days(_as_read(file_slices)))
        regridding = parts[0][2].regridding
        sources = [(name, identities(file_slices)) for name, file_slices, _ in parts]
        key = digest(subject, sources, regridding.key, vars(climate))
        return cls(
            subject=subject,
            channels=tuple(sorted({channel for file_slice in every for channel in file_slice.channels})),
            grid=regridding.grid,
            calendar=every[0].header.time.calendar,
            experiments=experiments,
            climate=climate,
            of_headers=accepting(of_headers, recipe.accept),
            accepted=recipe.accept,
            stored=StoredResult(recipe.workdir, "screening", key, key),
            reading=tuple(task for _, file_slices, cache in parts for task in cache.reading(file_slices)),
        )

    @classmethod
    def of_gcm(cls, run: GcmPredictors, climate: Climate) -> "Screening":
        """Plan the checks of all that a recipe takes from a member, so that every shard comes to one verdict."""
        coverage = run.coverage
        parts = [(name, file_slices, run.cache) for name, file_slices in coverage.used_slices().items()]
        return cls.of(run.recipe, coverage.member.id, parts, climate, coverage.findings)

    @property
    def is_at_hand(self) -> bool:
        """Whether it can be judged without reading a source."""
        entries = (entry for cached in self.experiments.values() for entry, _ in cached)
        return bool(self.stored.get()) or all(entry.path.exists() for entry in entries)

    def known_findings(self) -> list[Finding]:
        """List what is known without reading a source."""
        with suppress(WorkError, OSError):  # a damaged or read-only cache
            if self.is_at_hand:
                return self.verdict().findings
        return self.of_headers

    @cached_property
    def task(self) -> Task:
        """The task that gives the `Verdict`, and fails on a fault that is not accepted."""
        return Task(
            key=f"screen-{self.stored.key}",
            function=screen,
            argument=replace(self, reading=()),
            after=() if self.stored.get() else self.reading,
            seconds=0,
        )

    def verdict(self) -> Verdict:
        """Load the verdict, or work it out from the cache."""
        stored = self.stored.get_or_compute(lambda: Result(value=asdict(self._judge()))).value
        of_values = accepting((Finding(**each) for each in stored["findings"]), self.accepted)
        if not self.is_predictor:
            harmless = [each for each in of_values if each.kind == "wild" or is_of_variability(each)]
            of_values = [replace(each, is_fault=False) if each in harmless else each for each in of_values]
        return Verdict([*self.of_headers, *of_values], stored["relations"], stored["scores"])

    def _judge(self) -> Verdict:
        first, *others = self.experiments
        past = self._figures(first)
        findings: dict[tuple, Finding] = {}
        scores: dict[str, float] = {}
        for name in others or [first]:
            cases, relations = screen_run(past, self._figures(name) if others else [], self.grid, self.climate)
            for case in cases:
                scores[case.kind] = max(scores.get(case.kind, 0), case.score)
                if case.score >= 1:  # a fault of the past is met once with each future
                    findings.setdefault((case.kind, case.variable, case.experiment, case.first), case)
        return Verdict(sorted(findings.values(), key=lambda each: not each.is_fault), relations, scores)

    def _figures(self, experiment: str) -> list[RunFigures]:
        """Load each channel's figures."""
        pieces: dict[str, list[tuple[np.ndarray, ...]]] = {channel: [] for channel in self.channels}
        for entry, days in self.experiments[experiment]:
            rows = np.searchsorted(entry.days, days)
            arrays = entry.read("checksums")[..., 0], entry.read("area_means")[..., 0], entry.figures(self.grid.shape)
            for position, channel in enumerate(entry.channels):
                files = np.full(len(days), entry.source, object)
                pieces[channel].append((days, files, *(array[rows, position] for array in arrays)))
        runs = []
        for channel, parts in pieces.items():
            days, files, checksums, means, figures = map(np.concatenate, zip(*parts, strict=True))
            run = RunFigures(
                subject=self.subject,
                channel=channel,
                calendar=self.calendar,
                days=days,
                experiments=np.full(len(days), experiment, object),
                files=files,
                checksums=checksums,
                means=means,
                figures=figures,
            )
            runs.append(run.where(np.unique(days, return_index=True)[1]))
        return runs


def _as_read(file_slices: Sequence[FileSlice]) -> list[FileSlice]:
    """Leave out the absent days that others stand in for."""
    cut = [replace(each, days=each.days[~np.isin(each.days, each.header.time.filled)]) for each in file_slices]
    return [each for each in cut if len(each.days)]


def screen(screening: Screening) -> Verdict:
    verdict = screening.verdict()
    refuse_faults(verdict.findings)
    return verdict


def climate_of(metadata: ModelMetadata, months: Sequence[int]) -> Climate:
    """Say what a model knows of its reanalysis. Relations hold only for the months that they were taken in."""
    predictors, means = metadata.predictors, metadata.statistics.reference.mean
    cycles = means.reshape(*means.shape[:2], -1).mean(axis=2)  # (calendar months, channels)
    relations = metadata.provenance.relations if tuple(months) == predictors.months else {}
    return Climate(dict(zip(predictors.channels, cycles.T, strict=True)), relations)
