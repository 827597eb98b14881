"""What one model is trained on: predictors and observations of the same days, in files on disk."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path, PurePath

import numpy as np

from deepesd.days import Period
from deepesd.downscaling.screen import Screening
from deepesd.errors import InputError
from deepesd.inputs.observations import Observations
from deepesd.inputs.reanalysis import Reanalysis
from deepesd.inputs.sources import model_run_of
from deepesd.model.metadata import ModelMetadata, ReanalysisStatistics
from deepesd.model.sun import to_network_units
from deepesd.read.series import FileSlice, identities, seconds_to_read
from deepesd.read.store import Asset, identity
from deepesd.recipe.schema import Recipe, required
from deepesd.revisions import reader_version
from deepesd.storage import digest, mapped, scratch, sha256
from deepesd.targets import target_variable
from deepesd.training.data import TrainingData, blocks
from deepesd.training.settings import Network


@dataclass(frozen=True)
class TrainingSet:
    """Known from headers alone, until `sites` or `arrays` is called."""

    recipe: Recipe
    reanalysis: Reanalysis
    observations: Observations
    period: Period
    days: np.ndarray  # those that predictors and observations share

    @classmethod
    def of(cls, recipe: Recipe, reanalysis: Reanalysis, variables: tuple[str, ...]) -> "TrainingSet":
        period = required(recipe.periods.train, "periods.train", "to train on")
        observations, days = Observations.of(recipe, variables, period), reanalysis.days(period)
        days = days[~np.isin(days, reanalysis.filled_days)]
        shared = days[np.logical_or.reduce([np.isin(days, field.days) for field in observations.fields])]
        if not len(shared):
            raise InputError(f"the observations and the reanalysis share no day in {period}")
        return cls(recipe, reanalysis, observations, period, shared)

    def fingerprint(self) -> str:
        target, reanalysis = self.recipe.target, self.reanalysis
        files = identities(self._observed_slices, with_channels=False)
        sites = target.model_dump() | {
            "mask": target.mask and Path(target.mask).is_file() and sha256(Path(target.mask))
        }
        return digest(
            reanalysis.predictors.key,
            reanalysis.fingerprint(self.period, reanalysis.predictors.reference),
            files,
            sites,
        )

    def reading(self) -> str:
        """What the fingerprint leaves out: the reader's version, and a mask that is a Zarr store or remote."""
        mask = self.recipe.target.mask
        return digest(reader_version(), identity(Asset(mask)) if mask and not Path(mask).is_file() else None)

    @property
    def seconds_to_read(self) -> float:
        file_slices = [*self.reanalysis.file_slices(self.period), *self._observed_slices]
        return sum(seconds_to_read(each.header, len(each.days) * len(each.channels)) for each in file_slices)

    @property
    def _observed_slices(self) -> list[FileSlice]:
        return [file_slice for field in self.observations.fields for file_slice in field.file_slices]

    def model_runs(self) -> dict[str, str]:
        """Those that give its `predictors` or its `targets`, as for an emulator."""
        variables = [field.name for field in self.observations.fields]
        runs = {
            "predictors": model_run_of(self.recipe.predictors.reanalysis, self.reanalysis.predictors.channels),
            "targets": model_run_of(self.recipe.observations, variables),
        }
        return {role: run for role, run in runs.items() if run}

    def file_names(self) -> dict[str, str]:
        """Of the `predictors` and the `targets`, in a few words. They are all that names most data sets."""
        targets = [each.header for each in self._observed_slices]
        described = {}
        for role, headers in (("predictors", self.reanalysis.headers), ("targets", targets)):
            first, *more = sorted({PurePath(header.asset.location).name for header in headers})
            described[role] = f"{first} and {len(more)} more" if more else first
        return described

    def screening(self) -> Screening:
        """Plan the checks of the reanalysis, in the test period too if it has that."""
        periods = [self.period, self.reanalysis.predictors.reference]
        with suppress(InputError):
            return self.reanalysis.screening(*periods, self.recipe.periods.test or self.period)
        return self.reanalysis.screening(*periods)

    def sites(self) -> np.ndarray:
        return self.observations.sites(self.recipe.target, self.days)

    @property
    def input_shape(self) -> tuple[int, ...]:
        return self.reanalysis.predictors.input_shape

    def metadata(self, network: Network, statistics: ReanalysisStatistics, sites: np.ndarray) -> ModelMetadata:
        """Of a model of these data, before it is fitted."""
        return ModelMetadata(
            variables=network.variables,
            distribution=network.output_distribution,
            ordered=network.constraint != "none",
            predictors=self.reanalysis.predictors,
            statistics=statistics,
            target=self.observations.grid,
            sites=sites,
        )

    @contextmanager
    def arrays(self, statistics: ReanalysisStatistics, sites: np.ndarray) -> Iterator[TrainingData]:
        """Memory maps, so that the data may exceed memory. They are removed afterwards."""
        days, fields, grid = self.days, self.observations.fields, self.observations.grid
        with scratch(self.recipe.workdir / "cache") as folder:
            inputs = mapped(folder / "inputs.npy", (len(days), *self.input_shape))
            for year, series in self.reanalysis.series(self.period).years(days):
                inputs[np.searchsorted(days, year)] = series.standardized(statistics, year)
            targets = mapped(folder / "targets.npy", (len(days), len(fields), len(sites)))
            site_lat, site_lon = (points.ravel()[sites] for points in grid.points())
            for position, field in enumerate(fields):
                quantity = target_variable(field.name)
                targets[~np.isin(days, field.days), position] = np.nan
                for block, values in field.during(days).blocks():
                    at_sites = quantity.to_model_units(values.reshape(len(block), 1, -1)[..., sites].astype(np.float64))
                    described = to_network_units(quantity, at_sites, block, self.reanalysis.calendar, site_lat)
                    targets[np.searchsorted(days, block), position] = described[:, 0]
            input_lat, input_lon = self.reanalysis.regridding.grid.points()
            yield TrainingData(
                inputs=inputs,
                targets=targets,
                days=days,
                input_lat=input_lat,
                input_lon=input_lon,
                site_lat=site_lat,
                site_lon=site_lon,
                site_index=sites,
                target_shape=grid.shape,
            )


def training_checksum(data: TrainingData, statistics: ReanalysisStatistics) -> str:
    """Of all the values that a model is made from, whatever files they came from."""
    parts = blocks(len(data.days), data.inputs[0].size + data.targets[0].size)
    values = [digest(data.inputs[days], data.targets[days]) for days in parts]
    moments = [(each.mean, each.sd) for each in (statistics.training, statistics.reference)]
    places = data.input_lat, data.input_lon, data.site_lat, data.site_lon, data.site_index, data.target_shape
    return digest(values, data.days, moments, places)
