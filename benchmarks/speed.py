"""Time `deepesd produce` beside a plain script and the unavoidable work: `speed.py FOLDER [CASE...]`.

Each case writes its own synthetic archive under FOLDER, of up to 9 GB, and keeps it for the next run.
"""

import os
import shutil
import statistics
import subprocess
import sys
import time
from contextlib import suppress
from functools import partial
from pathlib import Path

import deflate
import h5py
import numpy as np
import psutil
from archive import Workload, build

from deepesd.model.session import open_session

REPEATS = int(os.environ.get("REPEATS", "3"))
DEEPESD = [sys.executable, "-m", "deepesd"]
COHERENT = ["--set", "models.pr.sampling=coherent", "--set", "models.tas.sampling=coherent"]


def measure(command: list, fresh: Path | None = None, repeats: int = REPEATS) -> tuple[float, float]:
    """The median wall time of the whole process, and the peak resident GB of the largest process in it."""
    times, peak = [], 0
    for _ in range(repeats):
        if fresh:
            shutil.rmtree(fresh, ignore_errors=True)
        start, process = time.perf_counter(), psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
        while True:
            with suppress(subprocess.TimeoutExpired):
                errors = process.communicate(timeout=0.25)[1]
                break
            with suppress(psutil.Error, OSError, IndexError):
                peak = max(peak, *map(high_water, [process, *process.children(recursive=True)]))
        if process.returncode:
            sys.exit(errors.decode())
        times.append(time.perf_counter() - start)
    return statistics.median(times), peak / 1e9


def high_water(process: psutil.Process) -> int:
    return 1024 * int(Path(f"/proc/{process.pid}/status").read_text().split("VmHWM:")[1].split()[0])


def prepared(folder: Path, workload: Workload) -> list:
    recipe = build(folder, workload)
    subprocess.run([*DEEPESD, "train", recipe], check=True, capture_output=True)
    return [*DEEPESD, "produce", recipe, "--overwrite"]


def show(label: str, result: tuple[float, float], remark: str = "") -> float:
    print(f"{label:44}{result[0]:7.1f} s {result[1]:5.2f} GB  {remark}", flush=True)
    return result[0]


def beside_plain(folder: Path, layout: str) -> tuple[list, float, float]:
    produce = prepared(folder, Workload(layout=layout))
    script = [sys.executable, Path(__file__).with_name("plain.py"), folder, folder / "plain"]
    plain = show(f"{layout}: plain xarray and PyTorch", measure(script))
    result = measure(produce, fresh=folder / "work" / "cache")
    return produce, plain, show(f"{layout}: deepesd, empty cache", result, f"{plain / result[0]:.1f} times as fast")


def unavoidable(folder: Path) -> float:
    """CPU seconds to inflate each chunk once, run both networks, and deflate the output."""
    sessions = [open_session(folder / "work" / "models" / name / "model.onnx") for name in ("tas", "pr")]
    maps = []
    for path in (folder / "work" / "output").rglob("*.nc"):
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


def standard(folder: Path) -> None:
    produce, plain, cold = beside_plain(folder, "day")
    result = measure(produce)
    warm = show("day: deepesd, filled cache", result, f"{plain / result[0]:.1f} times as fast")
    print(f"{'day: the unavoidable work, on one core':44}{unavoidable(folder):7.1f} s")
    for label, fresh, base in (("empty", folder / "work" / "cache", cold), ("filled", None, warm)):
        result = measure([*produce, *COHERENT], fresh)
        show(f"day: coherent tas and pr, {label} cache", result, f"{result[0] / base - 1:+.0%}")
    print(f"{'deepesd --help':44}{measure([*DEEPESD, '--help'])[0]:7.2f} s")


def years(folder: Path) -> None:
    for count in (4, 40):
        produce = prepared(folder / str(count), Workload(years=count, latitudes=24))
        show(
            f"{count} years per experiment, 48 x 24 source", measure(produce, folder / str(count) / "work" / "cache", 1)
        )


def sites(folder: Path) -> None:
    produce = prepared(folder, Workload(years=1, latitudes=24, sites=100_000, training_years=1))
    weights = sum(path.stat().st_size for path in (folder / "work" / "models").rglob("model.onnx*")) / 1e9
    show(
        "100,000 sites, 1 year per experiment",
        measure(produce, folder / "work" / "cache", 1),
        f"weights {weights:.2f} GB",
    )


CASES = {
    "day": standard,
    **{layout: partial(beside_plain, layout=layout) for layout in ("level", "long", "classic")},
    "years": years,
    "sites": sites,
}

if __name__ == "__main__":
    if len(sys.argv) < 2 or not set(sys.argv[2:]) <= set(CASES):
        sys.exit(f"usage: speed.py FOLDER [{' '.join(CASES)}]")
    for case in sys.argv[2:] or CASES:
        CASES[case](Path(sys.argv[1]).absolute() / case)
