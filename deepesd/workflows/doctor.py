"""`doctor`: what is installed, and which devices really work."""

import re
import shutil
import subprocess
import sys
from dataclasses import dataclass
from importlib import metadata

from deepesd import __version__
from deepesd.compute.processes import allowed_cpus
from deepesd.model.runner import CUDA_WAY_OUT

_OPTIONAL = {
    "torch": "to train networks, install the `train` extra; the GLMs and `produce` need none",
    "intake-esgf": "for `deepesd fetch`, install the `fetch` extra",
    "xclim": "for `deepesd derive`, install the `indices` extra",
    "cfgrib": "for GRIB files, install the `grib` extra",
    "dask-jobqueue": "for cluster.kind slurm or pbs, install the `hpc` extra",
    "dask-cuda": "for cluster.kind cuda, install the `gpu` extra",
    "xesmf": "only for the xesmf- methods: conda install -c conda-forge xesmf",
}
_CUDA_13_DRIVER, _CUDA_13_CAPABILITY = 580, 7.5
# cuDNN dropped the cards before Turing in 9.11, and the ONNX Runtime wheels went to CUDA 13 in 1.27.
_USE_CUDA_12 = "use CUDA 12: pip install 'onnxruntime-gpu[cuda,cudnn]<1.27' 'nvidia-cudnn-cu12<9.11'"
_PROBE_TIMEOUT = 300  # seconds


@dataclass(frozen=True)
class Diagnosis:
    subject: str
    state: str
    remedy: str = ""
    is_fatal: bool = False


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


def examine() -> list[Diagnosis]:
    findings = [Diagnosis("deepesd", f"{__version__}, on Python {sys.version.split()[0]}, with {allowed_cpus()} CPUs")]
    findings += [
        Diagnosis(name, _version(name) or "not installed") for name in ("dask", "xarray", "netCDF4", "intake-esm")
    ]
    runtimes = [f"{name} {version}" for name in ("onnxruntime", "onnxruntime-gpu") if (version := _version(name))]
    clash = "the two overwrite each other: uninstall both, then install one" if len(runtimes) > 1 else ""
    findings.append(Diagnosis("ONNX Runtime", " and ".join(runtimes) or "not installed", clash))
    for name, remedy in _OPTIONAL.items():
        findings.append(
            Diagnosis(name, version) if (version := _version(name)) else Diagnosis(name, "not installed", remedy)
        )
    findings += [_inference_on_cpu(), inference_on_cuda()]
    if _version("torch"):
        findings.append(_training_on_cuda())
    batch = [name for name, command in (("SLURM", "sbatch"), ("PBS", "qsub")) if shutil.which(command)]
    return [*findings, Diagnosis("batch system", " and ".join(batch) or "none found")]


def _run(*command: str) -> tuple[str, str]:
    """What a command printed, and why it failed, if it did."""
    try:
        result = subprocess.run(command, capture_output=True, text=True, timeout=_PROBE_TIMEOUT, check=False)
    except (OSError, subprocess.TimeoutExpired) as error:
        return "", str(error)
    if not result.returncode:
        return result.stdout, ""
    lines = (result.stderr.strip() or result.stdout.strip() or f"exit code {result.returncode}").splitlines()
    errors = [match[1] for line in lines if (match := re.match(r"[\w.]+(?:Error|Exception|Fail): (.+)", line))]
    return "", (errors or lines)[-1]


def _probe(code: str) -> str:
    """Why the code fails, or nothing. It gets its own process, since a broken CUDA library may abort it."""
    return _run(sys.executable, "-P", "-c", code)[1]


def _probe_inference(device: str) -> str:
    """ONNX Runtime lists CUDA as available even where it cannot load, so only a real network tells."""
    failure = _probe(f"from deepesd.model.runner import try_device; try_device({device!r})")
    return failure.removeprefix("device cuda was asked for, but ").removesuffix(f". {CUDA_WAY_OUT}")


def _inference_on_cpu() -> Diagnosis:
    if cause := _probe_inference("cpu"):
        return Diagnosis("inference on cpu", "does not work", f"{cause}; install ONNX Runtime again", is_fatal=True)
    return Diagnosis("inference on cpu", "works")


def inference_on_cuda() -> Diagnosis:
    if cause := _probe_inference("cuda"):
        return Diagnosis("inference on cuda", "does not work", f"{cause}; {cuda_remedy()}")
    return Diagnosis("inference on cuda", "works")


def cuda_remedy() -> str:
    if not shutil.which("nvidia-smi"):
        return "there is no NVIDIA driver here; use a GPU node, or device cpu"
    cards, failure = _run("nvidia-smi", "--query-gpu=name,driver_version,compute_cap", "--format=csv,noheader")
    if failure:
        return f"nvidia-smi fails too, so see to the driver, or to the job's request for a GPU: {failure}"
    if _needs_cuda_13():
        for name, driver, capability in re.findall(r"(?m)^(.+), (\d+)[\d.]*, ([\d.]+)$", cards):
            if float(capability) < _CUDA_13_CAPABILITY:
                return f"this ONNX Runtime is for CUDA 13, and the {name} is older than Turing; {_USE_CUDA_12}"
            if int(driver) < _CUDA_13_DRIVER:
                return (
                    f"this ONNX Runtime is for CUDA 13, which needs driver {_CUDA_13_DRIVER}, not {driver}; "
                    f"update it, or {_USE_CUDA_12}"
                )
    return "if a library is missing, install the `gpu` extra, which brings CUDA and cuDNN"


def _needs_cuda_13() -> bool:
    try:
        from onnxruntime.capi.build_and_package_info import cuda_version
    except ImportError:  # a build without CUDA
        return False
    return cuda_version.startswith("13.")


def _training_on_cuda() -> Diagnosis:
    probe = "import torch; ones = torch.ones(1, 1, 3, 3, device='cuda'); torch.conv2d(ones, ones).item()"
    if cause := _probe(probe):
        return Diagnosis("training on cuda", "does not work", f"{cause}; it needs a GPU and a CUDA build of torch")
    return Diagnosis("training on cuda", "works")
