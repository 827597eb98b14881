"""How the time of a job grows with the columns of a synthetic station table: `stations.py FOLDER`."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
import yaml
from timing import measure

import deepesd

COUNTS = (600, 6000)


def job(folder: Path, count: int) -> Path:
    """Write the demo's recipe for a GLM of `tas` at this many stations, which sample the demo's observations."""
    demo = folder / "demo"
    if not demo.exists():
        measure([sys.executable, "-m", "deepesd", "demo", demo], repeats=1)
    recipe = yaml.safe_load((demo / "recipe.yaml").read_text())
    observed = deepesd.open_field(demo / "synthetic" / "observations" / "synthetic_tas.nc", "tas").load()
    cells = observed.stack(cell=("lat", "lon")).dropna("cell")
    random = np.random.default_rng(0)
    chosen = cells.isel(cell=random.integers(cells.sizes["cell"], size=count))
    ids = [f"S{number:05d}" for number in range(count)]
    days = xr.CFTimeIndex(observed.time.values).strftime("%Y-%m-%d")
    values = chosen.values - 273.15 + random.normal(0, 0.5, chosen.shape)
    (tables := demo / f"stations-{count}").mkdir(exist_ok=True)
    pd.DataFrame(values, pd.Index(days, name="date"), ids).to_csv(tables / "tas.csv", float_format="%.1f")
    places = {name: chosen[name].values + random.uniform(-0.1, 0.1, count) for name in ("lon", "lat")}
    pd.DataFrame({"station_id": ids, **places}).to_csv(tables / "stations.csv", index=False)
    recipe["observations"] = {"tas": {"files": str(tables / "tas.csv"), "units": "degC"}}
    recipe["models"] = {"tas": {"architecture": "glm1"}}
    recipe["periods"].pop("folds", None)
    recipe |= {"workdir": str(tables / "work"), "cluster": {"workers": 1}}
    (path := demo / f"stations-{count}.yaml").write_text(yaml.safe_dump(recipe))
    return path


def main(folder: Path) -> None:
    seconds = {}
    for count in COUNTS:
        recipe = job(folder, count)
        table = recipe.with_suffix("") / "tas.csv"
        commands = {"extract": [table, "--variable", "tas", "--units", "degC", "-o", table.with_suffix(".nc")]}
        commands |= {name: [recipe] for name in ("train", "validate", "produce", "report")}
        for name, arguments in commands.items():
            empty = [table.with_name("work")] if name == "train" else []
            timing = measure([sys.executable, "-m", "deepesd", name, *arguments], empty, repeats=1)
            seconds[name, count] = timing.seconds
            growth = timing.seconds / seconds[name, COUNTS[0]]
            print(f"{name}, {count} stations: {timing.seconds:.1f} s, {growth:.1f} times", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute())
