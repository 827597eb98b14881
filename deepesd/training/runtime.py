"""Set torch up for a repeatable fit, and leave it as it was found."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

from deepesd.errors import InputError


@contextmanager
def repeatable_torch(device: str, threads: int) -> Iterator[None]:
    if device == "cuda":
        if not torch.cuda.is_available():
            reason = "finds no usable GPU" if torch.version.cuda else "was built without CUDA"
            raise InputError(
                f"training.device is cuda, but PyTorch {torch.__version__} {reason}: "
                "run on a GPU node with a CUDA build of PyTorch, or set training.device to cpu"
            )
        os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    threads_before = torch.get_num_threads()
    torch.set_num_threads(threads)
    # The optimizer's averages for idle units decay into denormal numbers, which many CPUs handle slowly.
    torch.set_flush_denormal(True)
    try:
        with (
            torch.random.fork_rng(devices=[torch.cuda.current_device()] if device == "cuda" else []),
            torch.backends.cudnn.flags(enabled=True, benchmark=False, deterministic=True, allow_tf32=False),
        ):
            yield
    finally:
        torch.set_flush_denormal(False)
        torch.set_num_threads(threads_before)


def seed_all(*key: int) -> np.random.Generator:
    """Seed torch and a new generator from `key`, so that a checkpoint needs no random state."""
    generator = np.random.default_rng([part % 2**64 for part in key])
    seed = int(generator.integers(2**63))
    torch.default_generator.manual_seed(seed)
    if torch.cuda.is_initialized():
        torch.cuda.manual_seed(seed)
    return generator
