"""How much memory training and producing take, from the sizes of the models and their grids."""

import math
from collections.abc import Iterator, Sequence

from deepesd.compute.processes import allowed_cpus
from deepesd.inputs.models import PlannedModel
from deepesd.model.metadata import Predictors
from deepesd.model.runner import months_in_a_batch
from deepesd.readable import size_in_words
from deepesd.recipe.schema import Recipe
from deepesd.training.size import training_bytes, weight_bytes

_PROCESS_BYTES = 250e6  # Python with ONNX Runtime and the readers, and a block of a source
_YEARS_HELD = 4  # of predictors: one as regridded, harmonized, standardized, and with context
_BATCH_COPIES = 10  # a batch's parameters, draws in double precision, maps and chunks


def memory_needed(recipe: Recipe, models: Sequence[PlannedModel]) -> dict[str, int]:
    """Estimate the bytes that one worker takes to `train` and to `produce`, and say how many there are and may be."""
    from deepesd.compute.worker import allowed_memory

    training, producing = [0], [0]
    for model in models:
        if not isinstance(model.predictors, Predictors) or not model.target:
            continue
        shape = model.predictors.input_shape
        sites = len(model.runner.metadata.sites) if model.runner else model.target.size
        if model.runner:
            weights = sum(file.stat().st_size for file in model.runner.folder.glob("model.onnx*"))
        else:
            weights = weight_bytes(model.section, shape, sites)
            training.append(training_bytes(model.section, shape, sites))
        batch_days = 31 * months_in_a_batch(sites)
        values = _YEARS_HELD * 366 * math.prod(shape) + _BATCH_COPIES * batch_days * sites * len(model.variables)
        producing.append(weights + 4 * values)
    is_local = recipe.cluster.kind in ("local", "cuda")
    return {
        "train": max(training),
        "produce": round(_PROCESS_BYTES + sum(producing)) if any(producing) else 0,
        "workers": recipe.cluster.workers or allowed_cpus(),
        "available": allowed_memory() if is_local else 0,  # of a batch job's nodes, nothing is known here
    }


def memory_lines(memory: dict[str, int]) -> Iterator[str]:
    needs = [f"{size_in_words(memory[step])} to {step}" for step in ("train", "produce") if memory[step]]
    if not needs:
        return
    yield f"Memory: about {' and '.join(needs)}, for each worker"
    available = memory["available"]
    if available and max(memory["train"], memory["produce"]) > available:
        yield f"  warning: this machine has {size_in_words(available)}. Set `rank`, crop `target`, or use a larger one"
    elif available and memory["produce"] * memory["workers"] > available:
        fitting = available // memory["produce"]
        yield f"  warning: this machine has {size_in_words(available)}, so give `produce` --workers {fitting}"
