"""The one place that opens ONNX Runtime sessions."""

import ctypes
import io
import re
import tempfile
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING

from deepesd.errors import InputError, WorkError

if TYPE_CHECKING:
    from onnxruntime import InferenceSession, SessionOptions

_CUDA = "CUDAExecutionProvider"
CUDA_WAY_OUT = "`deepesd doctor` says what to fix; cluster.device=cpu runs without a GPU"
_LARGE = 256 * 2**20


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
