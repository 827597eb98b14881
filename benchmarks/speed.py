"""Time `plan`, `produce` and `export` beside a plain script or a release: `speed.py FOLDER [CASE...]`.

Synthetic archives of up to 9 GB each are written under FOLDER, and kept for the next run.
"""

import json
import shutil
import subprocess
import sys
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import deflate
import h5py
import numpy as np
import xarray as xr
from archive import Workload, build, with_members
from timing import Timing, Version, gigabytes_in, measure, show, versions

from deepesd.compute.processes import allowed_cpus
from deepesd.model.runner import open_session

COHERENT = ["models.pr.sampling=coherent", "models.tas.sampling=coherent"]
TEN_COHERENT = [*COHERENT, "models.pr.realizations=10", "models.tas.realizations=10"]
ANCHORED = ["models.pr.signal=anchored", "models.tas.signal=anchored"]
RANK = ["models.pr.rank=128", "models.tas.rank=128"]


def flags(settings: list[str]) -> list[str]:
    return [part for setting in settings for part in ("--set", setting)]


def trained(folder: Path, workload: Workload, *chosen: Version) -> Path:
    recipe = build(folder, workload)
    for version in chosen:
        version.train(recipe)
    return recipe


def produce(version: Version, recipe: Path, *options: str, empty: tuple[str, ...] = (), **repeats: int) -> Timing:
    """With no output yet, and without the workdir's folders in `empty`."""
    fresh = [version.workdir(recipe) / name for name in ("output", *empty)]
    return measure(version.command("produce", recipe, *options), fresh, **repeats)


def beside_plain(root: Path, layout: str) -> tuple[Path, Timing, Timing]:
    folder, ours = root / layout, versions(root)[1]
    recipe = trained(folder, Workload(layout=layout), ours)
    script = [sys.executable, Path(__file__).with_name("plain.py"), folder, folder / "plain"]
    plain = show(f"{layout}: plain xarray and PyTorch", measure(script))
    return recipe, plain, show(f"{layout}: empty cache", produce(ours, recipe, empty=("cache",)), plain)


def unavoidable(folder: Path, workdir: Path) -> float:
    """CPU seconds to inflate each chunk once, run both networks, and deflate the output."""
    sessions = [open_session(workdir / "models" / name / "model.onnx") for name in ("tas", "pr")]
    maps = []
    for path in (workdir / "output").rglob("*.nc"):
        with h5py.File(path) as file:
            maps += [day.view(np.uint8).reshape(-1, 4).T.tobytes() for day in file[path.name.split("_")[0]][:]]
    inputs, start = np.ones((128, 15, 22, 22), np.float32), time.process_time()
    for path in (folder / "gcm").iterdir():
        with h5py.File(path) as file:
            variable = file[path.name.split("_")[0]]
            for day in range(len(variable)):
                deflate.zlib_decompress(
                    variable.id.read_direct_chunk((day, 0, 0, 0))[1], variable.nbytes // len(variable)
                )
    for session in sessions * round(len(maps) / 2 / len(inputs)):
        session.run(None, {"predictors": inputs})
    for day in maps:
        deflate.zlib_compress(day, 1)
    return time.process_time() - start


def standard(root: Path) -> None:
    """A first `produce` against the unavoidable work on all cores, and one with a filled cache against the script."""
    baseline, ours = versions(root)
    recipe, plain, first = beside_plain(root, "day")
    timings = {ours: (first, show("day: filled cache", produce(ours, recipe), plain))}
    baseline.train(recipe)
    timings[baseline] = (
        show(f"day: {baseline.name}, empty cache", produce(baseline, recipe, empty=("cache",)), plain),
        show(f"day: {baseline.name}, filled cache", produce(baseline, recipe), plain),
    )
    floor = unavoidable(recipe.parent, ours.workdir(recipe))
    print(f"{'day: the unavoidable work':62}{floor:7.1f} CPU s")
    for version, (first, cached) in timings.items():
        print(
            f"day: {version.name} takes {first.seconds * allowed_cpus() / floor:.2f} times the unavoidable work, "
            f"and with a filled cache is {plain.seconds / cached.seconds:.1f} times as fast as the plain script"
        )


def methods(root: Path) -> None:
    """What the change signal and coherent sampling add, with a filled cache."""
    ours = versions(root)[1]
    recipe = trained(root / "day", Workload(), ours)
    produce(ours, recipe, repeats=1)
    usual = show("methods: the defaults", produce(ours, recipe))
    for label, settings in (("signal: anchored", ANCHORED), ("sampling: coherent", COHERENT)):
        timing = produce(ours, recipe, *flags(settings))
        added = f"{timing.seconds / usual.seconds - 1:+.0%}, {timing.cpu_seconds / usual.cpu_seconds - 1:+.0%} by CPU"
        show(f"methods: {label}", timing, remark=added)


def weather(root: Path) -> None:
    """What calibrated weather adds to independent draws, with a filled cache."""
    ours = replace(versions(root)[1], name="folds")
    recipe, folds = build(root / "day", Workload()), "periods.folds=2"
    measure(ours.command("train", recipe, *flags([folds])), repeats=1)
    produce(ours, recipe, *flags([folds]), repeats=1)
    before = None
    for mode in ("stochastic", "weather"):
        settings = flags([folds, f"models.pr.sampling={mode}", f"models.tas.sampling={mode}"])
        before = show(f"weather: sampling {mode}", produce(ours, recipe, *settings), before)


def members(root: Path) -> None:
    """100 members in 4,000 files: `plan`, and one shard beside that member in an archive of its own."""
    ours = versions(root)[1]
    alone = trained(root / "day", Workload(), ours)
    recipe, shard = with_members(alone, 100), ("--shard", "50/100")
    show("members: plan", measure(ours.command("plan", recipe), [ours.workdir(recipe) / "cache"]))
    show("members: plan again", measure(ours.command("plan", recipe)))
    one = show("members: one member alone", produce(ours, alone, empty=("cache",)))
    show("members: one shard", produce(ours, recipe, *shard, empty=("cache",)), one)
    show("members: one shard, with nothing left", measure(ours.command("produce", recipe, *shard)), one)


def growth(root: Path) -> None:
    """`plan` at ten times the members."""
    ours = versions(root)[1]
    alone = trained(root / "day", Workload(), ours)
    for count in (100, 1000):
        command = ours.command("plan", with_members(alone, count))
        show(f"growth: plan, {count} members", measure(command, [ours.workdir(alone) / "cache"], repeats=1))
        show(f"growth: plan again, {count} members", measure(command, repeats=1))


def gpu(root: Path) -> None:
    """The CPU seconds that are left to the worker of a stand-in GPU, with a filled cache."""
    ours = versions(root)[1]
    recipe = trained(root / "day", Workload(), ours)
    for label, settings in (("one realization", []), ("ten coherent ones", TEN_COHERENT)):
        shutil.rmtree(ours.workdir(recipe) / "output", ignore_errors=True)
        script = [*ours.python(), Path(__file__).with_name("stand_in.py"), recipe]
        arguments = [f"workdir={ours.workdir(recipe)}", *settings]
        printed = subprocess.run([*script, *arguments], check=True, stdout=subprocess.PIPE, text=True).stdout
        on_gpu, elsewhere = map(float, printed.split()[-2:])
        print(f"{f'gpu: stand-in, {label}':52}{on_gpu:7.2f} CPU s on its worker, {elsewhere:.2f} on the others")


def years(root: Path) -> None:
    ours = versions(root)[1]
    for count in (4, 40):
        recipe = trained(root / "years" / str(count), Workload(years=count, latitudes=24), ours)
        show(f"years: {count} per experiment, 48 x 24 source", produce(ours, recipe, empty=("cache",), repeats=1))


def sites(root: Path) -> None:
    """3,258 sites, and 100,000 with rank 128, beside the memory that `plan` expects."""
    ours = versions(root)[1]
    large = Workload(years=1, latitudes=24, sites=100_000, training_years=1)
    for folder, workload, settings in (("day", Workload(), []), ("sites", large, flags(RANK))):
        recipe, label = build(root / folder, workload), f"sites: {workload.sites:,}"
        shutil.rmtree(ours.workdir(recipe), ignore_errors=True)
        printed = subprocess.run(ours.command("plan", recipe, "--json", *settings), check=True, stdout=subprocess.PIPE)
        expected = {step: f"plan: {size / 1e9:.2f} GB" for step, size in json.loads(printed.stdout)["memory"].items()}
        show(f"{label}, train", measure(ours.command("train", recipe, *settings), repeats=1), remark=expected["train"])
        timing = produce(ours, recipe, *settings, empty=("cache",), repeats=1)
        sizes = (f"{name} {gigabytes_in(ours.workdir(recipe) / name):.2f} GB" for name in ("models", "output"))
        show(f"{label}, produce", timing, remark=", ".join([expected["produce"], *sizes]))


def export(root: Path) -> None:
    """The series of 100 places from 10 members, beside `xarray.open_mfdataset` with `sel`."""
    ours = versions(root)[1]
    recipe = with_members(trained(root / "day", Workload(), ours), 10)
    produce(ours, recipe, repeats=1)
    output, places = ours.workdir(recipe) / "output", root / "places.csv"
    land = xr.open_dataset(next(output.rglob("tas_*.nc"))).tas[0].to_series().dropna().sample(100, random_state=0)
    land.reset_index()[["lon", "lat"]].rename_axis("name").to_csv(places)
    script = [sys.executable, Path(__file__).with_name("plain_export.py"), output, places, root / "plain.csv"]
    plain = show("export: xarray, with pandas's CSV", measure(script))
    reading = show("export: xarray, only reading", measure(script[:-1]))
    timing = measure([*ours.python(), "-m", "deepesd", "export", output, "--places", places, "-o", root / "ours.csv"])
    show("export: beside all of that", timing, plain)
    show("export: beside its reading alone", timing, reading)


CASES = {
    "day": standard,
    **{layout: partial(beside_plain, layout=layout) for layout in ("level", "long", "classic")},
    **{case.__name__: case for case in (methods, weather, members, growth, gpu, years, sites, export)},
}

if __name__ == "__main__":
    if len(sys.argv) < 2 or not set(sys.argv[2:]) <= set(CASES):
        sys.exit(f"usage: speed.py FOLDER [{' '.join(CASES)}]")
    for case in sys.argv[2:] or CASES:
        CASES[case](Path(sys.argv[1]).absolute())
