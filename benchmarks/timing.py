"""Run a command of this checkout or of a release, and say what it took."""

import compileall
import os
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

REPEATS = int(os.environ.get("REPEATS", "3"))
BASELINE = os.environ.get("BASELINE", "08fff19")  # a released commit
CHECKOUT = Path(__file__).resolve().parents[1]


@dataclass(frozen=True)
class Timing:
    seconds: float  # on the wall clock, of the whole process
    cpu_seconds: float  # of all its processes
    gigabytes: float  # the peak resident memory of the largest


@dataclass(frozen=True)
class Version:
    """One version of deepesd. Each has a workdir of its own beside a recipe, with its own models and cache."""

    name: str
    source: Path

    def workdir(self, recipe: Path) -> Path:
        return recipe.parent / f"work-{self.name}"

    def python(self) -> list:
        return ["env", f"PYTHONPATH={self.source}", sys.executable, "-P"]

    def command(self, verb: str, recipe: Path, *options: str) -> list:
        return [*self.python(), "-m", "deepesd", verb, recipe, "--workdir", self.workdir(recipe), *options]

    def train(self, recipe: Path) -> None:
        measure(self.command("train", recipe), repeats=1)


def versions(folder: Path) -> tuple[Version, Version]:
    """The baseline, unpacked under `folder`, and this checkout. Both are compiled, as an installation is."""
    baseline, ours = Version(BASELINE, folder / BASELINE), Version("now", CHECKOUT)
    if not baseline.source.exists():
        archive = subprocess.run(["git", "-C", CHECKOUT, "archive", BASELINE], check=True, stdout=subprocess.PIPE)
        baseline.source.mkdir(parents=True)
        subprocess.run(["tar", "-x", "-C", baseline.source], input=archive.stdout, check=True)
    for version in (baseline, ours):
        compileall.compile_dir(version.source / "deepesd", quiet=1)
    return baseline, ours


def measure(command: list, fresh: Sequence[Path] = (), repeats: int = REPEATS) -> Timing:
    """The median times and the highest peak. The folders in `fresh` are removed before each run."""
    runs = []
    for _ in range(repeats):
        for folder in fresh:
            shutil.rmtree(folder, ignore_errors=True)
        runs.append(_run(command))
    return Timing(
        seconds=statistics.median(run.seconds for run in runs),
        cpu_seconds=statistics.median(run.cpu_seconds for run in runs),
        gigabytes=max(run.gigabytes for run in runs),
    )


def _run(command: list) -> Timing:
    """Workers are no children of the command, so their times are sampled: each may lack its last quarter second."""
    start, process = time.perf_counter(), psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
    used, peak = {}, 0
    while True:
        with suppress(subprocess.TimeoutExpired):
            errors = process.communicate(timeout=0.25)[1]
            break
        with suppress(psutil.Error, OSError, IndexError):
            for each in [process, *process.children(recursive=True)]:
                used[each.pid], peak = cpu_seconds(each), max(peak, _high_water(each))
    if process.returncode:
        sys.exit(errors.decode())
    return Timing(time.perf_counter() - start, sum(used.values()), peak / 1e9)


def cpu_seconds(process: psutil.Process) -> float:
    times = process.cpu_times()
    return times.user + times.system


def _high_water(process: psutil.Process) -> int:
    return 1024 * int(Path(f"/proc/{process.pid}/status").read_text().split("VmHWM:")[1].split()[0])


def show(label: str, timing: Timing, beside: Timing | None = None, remark: str = "") -> Timing:
    """Print a row, with how it compares with `beside`."""
    figures = f"{timing.seconds:7.1f} s {timing.cpu_seconds:7.1f} CPU s {timing.gigabytes:5.2f} GB"
    if beside:
        wall, cpu = beside.seconds / timing.seconds, beside.cpu_seconds / timing.cpu_seconds
        figures += f"  {wall:.2f} times as fast, {cpu:.2f} by CPU"
    print(f"{label:52}{figures}  {remark}".rstrip(), flush=True)
    return timing


def gigabytes_in(folder: Path) -> float:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file()) / 1e9
