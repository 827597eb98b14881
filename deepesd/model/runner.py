"""Open a model folder's network in ONNX Runtime, and run it on arrays."""

import ctypes
import io
import re
import tempfile
from contextlib import redirect_stdout
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from deepesd.days import iso, month_count_of, runs_of
from deepesd.errors import InputError, WorkError
from deepesd.model.folder import NETWORK, check_files, model_hash, read_card, read_folder
from deepesd.model.metadata import ModelMetadata

if TYPE_CHECKING:
    from onnxruntime import InferenceSession, SessionOptions

_MANY_SITES = 20_000

_CUDA = "CUDAExecutionProvider"
CUDA_WAY_OUT = "`deepesd doctor` says what to fix; cluster.device=cpu runs without a GPU"
_LARGE = 256 * 2**20


def batches(days: np.ndarray, sites: int) -> list[slice]:
    """Calendar quarters, or months on a large target.

    Rounding can depend on a batch's size, so nothing about a run, such as its workers, may decide it.
    """
    return runs_of(month_count_of(days) // months_in_a_batch(sites))


def months_in_a_batch(sites: int) -> int:
    return 3 if sites <= _MANY_SITES else 1


def run_network(session: "InferenceSession", inputs: np.ndarray, days: np.ndarray, name: str) -> np.ndarray:
    """(days, variables, parameters, sites) for one batch of standardized inputs."""
    if not np.isfinite(inputs).all():
        raise WorkError(f"the predictors of {name} have missing values on {_first_bad(inputs, days)}")
    parameters = session.run(None, {"predictors": np.ascontiguousarray(inputs, np.float32)})[0]
    if not np.isfinite(parameters).all():
        raise WorkError(
            f"{name} predicts non-finite values on {_first_bad(parameters, days)}, from inputs of up to "
            f"{np.abs(inputs).max():.3g} standard deviations"
        )
    return parameters


def _first_bad(values: np.ndarray, days: np.ndarray) -> str:
    return iso(days[np.isfinite(values).reshape(len(days), -1).all(axis=1).argmin()])


@dataclass(frozen=True, eq=False)
class Runner:
    """A model folder. It travels to a worker as its path and hash, and is opened where it is first used."""

    folder: Path
    hash: str
    _sessions: dict[str, "InferenceSession"] = field(default_factory=dict)

    @classmethod
    def load(cls, folder: Path, check: bool = True) -> "Runner":
        """Open a model folder. With `check`, its files must have their checksums."""
        card = read_card(folder)
        if check:
            check_files(folder, card)
        runner = cls(folder.absolute(), model_hash(card))
        vars(runner)["metadata"] = read_folder(folder, card)  # now, so that damage shows here
        return runner

    def __reduce__(self) -> tuple[Any, ...]:
        return _runner_at, (self.folder, self.hash)

    @cached_property
    def metadata(self) -> ModelMetadata:
        return read_folder(self.folder, self._unchanged_card())

    def parameters(self, inputs: np.ndarray, days: np.ndarray, device: str = "cpu") -> np.ndarray:
        """Run the network on one batch of standardized inputs, and return (days, variables, parameters, sites)."""
        if device not in self._sessions:
            session = open_session(self.folder / NETWORK, device)
            self._unchanged_card()
            self._sessions[device] = session
        return run_network(self._sessions[device], inputs, days, str(self.folder))

    def close(self) -> None:
        """Free the network's weights until it is next run."""
        self._sessions.clear()

    def on_grid(self, values: np.ndarray, fill: float | np.float32 = np.nan) -> np.ndarray:
        """Lay (..., sites) out as (..., *target grid)."""
        filled = np.full((*values.shape[:-1], 1), fill, np.float32)
        maps = np.concatenate([values, filled], axis=-1, dtype=np.float32).take(self._site_of_cell, axis=-1)
        return maps.reshape(*values.shape[:-1], *self.metadata.target.shape)

    @cached_property
    def _site_of_cell(self) -> np.ndarray:
        """One past the last for a cell that is no site. To gather by it is quicker than to scatter the sites."""
        sites = self.metadata.sites
        places = np.full(self.metadata.target.size, len(sites))
        places[sites] = np.arange(len(sites))
        return places

    def _unchanged_card(self) -> dict[str, Any]:
        card = read_card(self.folder)
        if model_hash(card) != self.hash:
            raise WorkError(f"{self.folder} changed while it was in use: load or run it again")
        return card


_runners: dict[Path, Runner] = {}


def _runner_at(folder: Path, expected_hash: str) -> Runner:
    """Keep one for each folder, so that a worker opens its session once."""
    if folder not in _runners or _runners[folder].hash != expected_hash:
        _runners[folder] = Runner(folder, expected_hash)
    return _runners[folder]


def open_session(path: Path, device: str = "cpu") -> "InferenceSession":
    """A single-threaded session on the device asked for, or an error: never a quiet fall back to the CPU."""
    import onnxruntime

    options = onnxruntime.SessionOptions()
    # Default thread counts ignore the CPU binding of batch systems, and would change the rounding.
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = 4
    if sum(file.stat().st_size for file in path.parent.iterdir() if file.name.startswith(path.name)) > _LARGE:
        # Packing would hold a second copy of the memory-mapped weights.
        options.add_session_config_entry("session.disable_prepacking", "1")
    if device == "cuda":
        return _cuda_session(path, options)
    try:
        return onnxruntime.InferenceSession(str(path), options, ["CPUExecutionProvider"])
    except Exception as error:  # ONNX Runtime's errors share no base class
        raise InputError(f"{path} cannot be loaded as an ONNX network: {error}") from error


def _cuda_session(path: Path, options: "SessionOptions") -> "InferenceSession":
    import onnxruntime

    if _CUDA not in onnxruntime.get_available_providers():
        raise WorkError(f"device cuda was asked for, but this ONNX Runtime is built without CUDA. {CUDA_WAY_OUT}")
    # dask-cuda shows each worker its own GPU first. TF32 is off so that GPU and CPU agree.
    provider = (_CUDA, {"device_id": 0, "use_tf32": 0})
    printed = io.StringIO()
    try:
        onnxruntime.set_default_logger_severity(4)
        with redirect_stdout(printed):  # it prints its failures, which the checks below report
            onnxruntime.preload_dlls()
        session = onnxruntime.InferenceSession(str(path), options, [provider], enable_fallback=0)
    except Exception as error:
        cause = str(error).strip().splitlines()[0][:300]
        raise WorkError(f"device cuda was asked for, but CUDA does not start: {cause}. {CUDA_WAY_OUT}") from error
    if session.get_providers()[0] != _CUDA:
        raise WorkError(f"device cuda was asked for, but {_why_cuda_is_left_out(printed.getvalue())}. {CUDA_WAY_OUT}")
    return session


def _why_cuda_is_left_out(printed: str) -> str:
    """ONNX Runtime names the libraries of CUDA and cuDNN that it misses, but not the driver's."""
    if missing := re.findall(r"Failed to load ([^:\s]+)", printed):
        return f"these libraries do not load: {', '.join(missing)}"
    try:
        ctypes.CDLL("libcuda.so.1")
    except OSError:
        return "CUDA does not start: libcuda.so.1, which comes with the NVIDIA driver, does not load"
    return "ONNX Runtime cannot start CUDA"


def try_device(device: str) -> None:
    """Run a convolution, which needs cuDNN, and a matrix product, which needs cuBLAS. Raises if either fails."""
    import numpy as np
    from onnx import TensorProto, helper, save

    inputs = {"x": np.ones((1, 2, 4, 4), np.float32), "kernel": np.ones((1, 2, 3, 3), np.float32)}
    graph = helper.make_graph(
        nodes=[
            helper.make_node("Conv", ["x", "kernel"], ["sums"]),
            helper.make_node("MatMul", ["sums", "sums"], ["y"]),
        ],
        name="probe",
        inputs=[helper.make_tensor_value_info(name, TensorProto.FLOAT, each.shape) for name, each in inputs.items()],
        outputs=[helper.make_tensor_value_info("y", TensorProto.FLOAT, (1, 1, 2, 2))],
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "probe.onnx")
        save(helper.make_model(graph, ir_version=9, opset_imports=[helper.make_opsetid("", 18)]), path)
        found = open_session(path, device).run(None, inputs)[0]
    expected = 2 * 18**2  # each of the sums is of 2 x 3 x 3 ones
    if not np.allclose(found, expected):
        raise WorkError(f"a convolution on {device} gives {found.ravel()}, where {expected} is right")
