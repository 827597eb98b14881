"""dask-jobqueue's options for worker jobs: from the recipe, else the site's dask configuration, else ours."""

import importlib
import math
import re
import shlex
import sys
from typing import Any

import dask
from dask.utils import parse_bytes

from deepesd.compute.processes import WORKER_ENVIRONMENT
from deepesd.compute.worker import MEMORY_VARIABLE
from deepesd.errors import RecipeError
from deepesd.recipe.sections import Cluster

Options = dict[str, Any]

_OLDER_NAMES = {"job_script_prologue": "env_extra", "worker_extra_args": "extra", "job_extra_directives": "job_extra"}
# The options that we set or add to; dask-jobqueue reads the site's others itself. The site's `processes` is left
# out, since a worker runs one task at a time and so needs to be one process per core.
_FROM_THE_SITE = ("cores", "memory", "python", "scheduler_options", "resource_spec")
_ENVIRONMENT = WORKER_ENVIRONMENT | {
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
    **{f"DASK_DISTRIBUTED__NANNY__PRE_SPAWN_ENVIRON__{k}": v for k, v in WORKER_ENVIRONMENT.items() if "TRIM" in k},
}
_COMMANDS = {"distributed.cli.dask_worker": "main", "dask_cuda.cli": "worker"}
_GPU_REQUEST = re.compile(r"(^|\s)(-G|--gpus(-per-\w+)?[=\s]|--(gres|tres-per-task)[=\s]+(\S*[,/:\"'])?gpu\b)")
# Sites often set these for all workers, and dask-cuda's have none of them.
_LIFETIME = re.compile(r"--(no-)?lifetime-(no-)?restart|--lifetime(-stagger)?[= ]+\S+")
_OTHER_RESOURCES = re.compile(r"--gres[=\s]+\S+")


def batch_options(section: Cluster) -> tuple[Options, Options]:
    """The options for the CPU jobs, and what differs for the GPU jobs."""
    given = _renamed(section.model_extra or {})
    site = _site_options(given.get("config_name", section.kind))
    chosen = site | given
    cores = chosen.get("cores", 1)
    cpu = {"cores": cores, "processes": cores, "memory": f"{2 * cores}GB", "python": shlex.quote(sys.executable)}
    cpu |= chosen
    cpu["scheduler_options"] = (
        {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
        | site.get("scheduler_options", {})
        | given.get("scheduler_options", {})
    )
    gpu = _gpu_options(section, shared={key: chosen[key] for key in _OLDER_NAMES if key in chosen})
    return _for_our_workers(cpu, section.kind, resource="CPU"), _for_our_workers(gpu, section.kind, resource="GPU")


def check_worker_command(script: str, resource: str) -> None:
    """Have the worker's own parser read a job's command, so that it does not fail after its wait in the queue."""
    import click

    module, *words = shlex.split(script.rpartition(" -m ")[2])
    try:
        command = getattr(importlib.import_module(module), _COMMANDS[module])
    except (ImportError, KeyError):  # the workers may have another installation, or a command of the user's own
        return
    try:
        command.make_parser(click.Context(command)).parse_args(words)  # not the values: they may be shell variables
    except click.UsageError as error:
        key = "cluster.gpu_options.worker_extra_args" if resource == "GPU" else "cluster.worker_extra_args"
        raise RecipeError(f"{module} would refuse the {resource} jobs ({error.format_message()}): set {key}") from None


def _renamed(options: Options) -> Options:
    """dask-jobqueue ignores an option's older name once we set its newer one."""
    older = {new: options[old] for new, old in _OLDER_NAMES.items() if old in options}
    return older | {key: value for key, value in options.items() if key not in _OLDER_NAMES.values()}


def _site_options(config_name: str) -> Options:
    keys = (*_FROM_THE_SITE, *_OLDER_NAMES, *_OLDER_NAMES.values())
    return _renamed({key: value for key in keys if (value := dask.config.get(f"jobqueue.{config_name}.{key}", None))})


def _gpu_options(section: Cluster, shared: Options) -> Options:
    count = section.gpus
    gpu: Options = shared | {"cores": count, "memory": f"{8 * count}GB", "worker_command": "dask_cuda.cli"}
    if _LIFETIME.search(arguments := " ".join(map(str, shared.get("worker_extra_args", [])))):
        gpu["worker_extra_args"] = [_LIFETIME.sub("", arguments)]
    gpu |= _renamed(section.gpu_options)
    gpu["processes"] = gpu["cores"]  # dask-cuda starts a process per GPU; this only gives each one thread
    # The job's size is always stated, or it would be that of the CPU jobs.
    if section.kind == "slurm":
        gpu.setdefault("job_cpu", gpu["cores"])
        gpu.setdefault("job_mem", f"{math.ceil(parse_bytes(gpu['memory']) / 2**30)}G")
        gpu["job_extra_directives"] = _requesting_gpus(gpu.get("job_extra_directives", []), count)
    else:
        megabytes = math.ceil(parse_bytes(gpu["memory"]) / 2**20)  # PBS takes no space, fraction or `GiB`
        gpu.setdefault("resource_spec", f"select=1:ncpus={gpu['cores']}:ngpus={count}:mem={megabytes}mb")
    return gpu


def _requesting_gpus(directives: list[str], count: int) -> list[str]:
    if any(map(_GPU_REQUEST.search, directives)):
        return directives
    if any(map(_OTHER_RESOURCES.search, directives)):  # sbatch keeps only the last --gres, so ours joins theirs
        return [_OTHER_RESOURCES.sub(rf"\g<0>,gpu:{count}", line) for line in directives]
    return [*directives, f"--gres=gpu:{count}"]


def _for_our_workers(options: Options, kind: str, resource: str) -> Options:
    environment = dict(_ENVIRONMENT)
    if kind == "pbs":  # unlike SLURM, it does not tell a job its memory
        environment[MEMORY_VARIABLE] = str(_pbs_memory(options))
    exports = [f"export {name}={shlex.quote(value)}" for name, value in environment.items()]
    # dask would count memory-mapped weights against a limit, and pause or kill the worker. The last value holds.
    arguments = ["--memory-limit", "0", *options.get("worker_extra_args", [])]
    return options | {
        "job_script_prologue": [*exports, *options.get("job_script_prologue", [])],
        "worker_extra_args": [*arguments, "--no-dashboard", "--resources", f"{resource}=1"],
    }


def _pbs_memory(options: Options) -> int:
    stated = re.search(r"\bmem=(\d+)([kmgt])b", options.get("resource_spec") or "", re.IGNORECASE)
    return parse_bytes(f"{stated[1]}{stated[2]}iB" if stated else options["memory"])
