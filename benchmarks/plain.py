"""The same job as a careful user would script it with xarray and PyTorch: `plain.py ARCHIVE OUT`.

It reads only the levels and latitudes that it needs, reads each file once, and uses every core in the networks.
Their weights are random, which costs the same as trained ones.
"""

import sys
from pathlib import Path

import numpy as np
import torch
import xarray as xr


def cnn(filters: int, padding: int, outputs: int) -> torch.nn.Module:
    widths, side = (15, 50, 25, filters), 22 - 6 * (1 - padding)
    convolutions = [torch.nn.Conv2d(widths[i], widths[i + 1], 3, padding=padding) for i in range(3)]
    hidden = [layer for convolution in convolutions for layer in (convolution, torch.nn.ReLU())]
    return torch.nn.Sequential(*hidden, torch.nn.Flatten(), torch.nn.Linear(filters * side**2, outputs)).eval()


def read_run(archive: Path, experiment: str, reanalysis: xr.Dataset) -> xr.Dataset:
    run = {}
    for name in reanalysis.data_vars:
        with xr.open_mfdataset(sorted(archive.glob(f"gcm/{name}_*_{experiment}_*.nc")), chunks={"time": -1}) as files:
            band = files[name].sel(plev=slice(85000, 50000), lat=slice(31, 79)).load()
        picked = band.sel(lat=reanalysis.lat, lon=reanalysis.lon % 360, method="nearest")
        run[name] = picked.assign_coords(lat=reanalysis.lat, lon=reanalysis.lon)
    return xr.Dataset(run)


def channels(dataset: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    return np.concatenate([field.values for field in dataset.values()], axis=1), dataset.time.dt.month.values


def network_inputs(run: xr.Dataset, historical: xr.Dataset, reanalysis: xr.Dataset) -> torch.Tensor:
    (values, months), (past, past_months), (truth, truth_months) = map(channels, (run, historical, reanalysis))
    for month in np.unique(months):
        block, h, r = values[months == month], past[past_months == month], truth[truth_months == month]
        centre = block.mean(axis=0)
        level = r.mean(axis=0) + centre - h.mean(axis=0)
        values[months == month] = (block - centre) * (r.std(axis=0) / h.std(axis=0)) + level
    return torch.from_numpy((values - truth.mean(axis=0)) / truth.std(axis=0))


def main(archive: Path, out: Path) -> None:
    reanalysis = xr.merge(
        [xr.load_dataset(path) for path in sorted(archive.glob("reanalysis/*.nc"))], compat="override"
    )
    land = xr.open_dataset(archive / "observations/tas.nc").tas.isel(time=0, drop=True).notnull()
    sites, rng = int(land.sum()), np.random.default_rng(0)
    networks = {"tas": cnn(10, 0, 2 * sites), "pr": cnn(1, 1, 3 * sites)}
    runs = {experiment: read_run(archive, experiment, reanalysis) for experiment in ("historical", "ssp585")}
    out.mkdir(parents=True, exist_ok=True)
    for experiment, run in runs.items():
        inputs = network_inputs(run, runs["historical"], reanalysis)
        for name, network in networks.items():
            with torch.inference_mode():
                heads = (
                    torch.cat([network(batch) for batch in inputs.split(128)]).numpy().reshape(len(inputs), -1, sites)
                )
            values = heads[:, 0] + 273.15
            if name == "pr":
                wet, values = heads[:, 0] > 0, np.zeros_like(values)
                values[wet] = (0.99 + rng.gamma(np.exp(heads[:, 1][wet]), np.exp(heads[:, 2][wet]))) / 86400
            maps = np.full((len(values), *land.shape), np.nan, np.float32)
            maps[:, land.values] = values
            encoding = {"zlib": True, "complevel": 1, "shuffle": True, "chunksizes": (1, *land.shape)}
            dataset = xr.Dataset({name: (("time", *land.dims), maps)}, {"time": run.time, **land.coords})
            dataset.to_netcdf(out / f"{name}_{experiment}.nc", encoding={name: encoding})


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
