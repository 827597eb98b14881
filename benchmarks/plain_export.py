"""The series of some places as a user would take them with xarray: `plain_export.py ROOT PLACES [OUT.csv]`."""

import sys
from pathlib import Path

import pandas as pd
import xarray as xr


def main(root: Path, places: Path, output: Path | None = None) -> None:
    points = pd.read_csv(places, index_col="name").to_xarray()
    labels = ["variable_id", "driving_source_id", "driving_experiment_id"]
    tables = []
    for (variable, gcm, experiment), files in pd.read_csv(root / "catalog.csv").groupby(labels):
        with xr.open_mfdataset(list(files.path), chunks={"time": -1}, data_vars="minimal", compat="override") as run:
            series = run[variable].sel(lon=points.lon, lat=points.lat, method="nearest").load()
        if output:
            table = series.to_series().rename("value").reset_index()
            tables.append(table.assign(variable=variable, gcm=gcm, experiment=experiment))
    if output:
        pd.concat(tables).to_csv(output, index=False)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
