"""Keep worker jobs in the queue of SLURM or PBS for as long as there is work."""

import asyncio
import itertools
import logging
import os
import re
import subprocess
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from distributed import Scheduler

from deepesd.compute.job_options import Options

if TYPE_CHECKING:
    from dask.typing import Key
    from dask_jobqueue.core import Job, JobQueueCluster
    from distributed.scheduler import TaskState, WorkerState

log = logging.getLogger(__name__)
_SHORTEST_PAUSE, _LONGEST_PAUSE = 1, 30  # seconds between questions to the batch system

_ANSWER_TIMEOUT = 60  # seconds
_CACHED_FOR = {"pbs": 90, "slurm": 0}  # seconds; some sites answer `qstat` from a cache, which lacks new jobs
_NO_SUCH_JOB = re.compile("Invalid job id|Unknown Job Id|Job has finished", re.IGNORECASE)


class BatchScheduler(Scheduler):
    """A scheduler whose workers come and go.

    dask fails a task after `allowed-failures` lost workers, but counts every task that a worker was given, and again
    for each worker of the same ending job. A long run would so fail as a whole. Here only the task to blame is counted.
    """

    def __init__(self, **options: Any) -> None:
        self.failure = ""  # why no more workers will come
        self.jobs_that_joined: set[str] = set()
        self._joined_at: dict[str, float] = {}
        self._cut_off_at: dict[Key, float] = {}
        self._finished: set[Key] = set()
        self._productive: set[str] = set()
        super().__init__(**options)

    async def add_worker(self, comm: Any, **message: Any) -> None:  # type: ignore[override]
        self.jobs_that_joined.add(_job_name(message["name"]))
        self._joined_at[message["address"]] = time.monotonic()
        await super().add_worker(comm, **message)

    def handle_task_finished(self, key: "Key", worker: str, stimulus_id: str, **message: Any) -> None:
        if key not in self._finished:  # making a lost result again is no progress
            self._finished.add(key)
            self._productive.add(worker)
        super().handle_task_finished(key, worker, stimulus_id, **message)

    async def remove_worker(self, address: str, *, expected: bool = False, **options: Any) -> Any:  # type: ignore[override]
        if not expected and (worker := self.workers.get(address)):
            blamed = self._to_blame(worker)
            self._cut_off_at |= {task.key: time.monotonic() for task in blamed}
            for task in worker.processing - blamed:
                task.suspicious -= 1  # dask is about to add one
        return await super().remove_worker(address, expected=expected, **options)

    def _to_blame(self, worker: "WorkerState") -> set["TaskState"]:
        suspects = worker.processing.intersection(worker.executing)
        if not suspects and worker.address not in self._productive:
            suspects = worker.processing  # it died before its heartbeat told what it was running
        joined = self._joined_at[worker.address]
        return {task for task in suspects if task.key not in self._cut_off_at or self._cut_off_at[task.key] < joined}

    def has_work(self) -> bool:
        return bool(self.unrunnable or self.queued or any(worker.processing for worker in self.workers.values()))

    def give_up(self, reason: str) -> None:
        """Fail the tasks that no worker can take, which would otherwise wait for ever."""
        self.failure = reason
        self.no_workers_timeout = 0.1


def _job_name(worker_name: object) -> str:
    """dask numbers the workers of a job, as in cpu3-0."""
    return str(worker_name).partition("-")[0]


@dataclass
class JobGroup:
    """Jobs of one kind, "CPU" or "GPU", and those of them that are thought to be in the queue."""

    resource: str
    options: Options
    size: int
    jobs: list["Job"] = field(default_factory=list)


class JobKeeper:
    """Submits the jobs, replaces those that worked and ended, and cancels the rest. Runs on the scheduler's loop."""

    def __init__(self, cluster: "JobQueueCluster", kind: str, groups: list[JobGroup]) -> None:
        self._kind, self._groups = kind, groups
        self._scheduler: BatchScheduler = cluster.scheduler
        self._job_class: type[Job] = cluster.new_spec["cls"]
        self._numbers = itertools.count()
        self._last_change = time.monotonic()
        self._submitted_at: dict[str, float] = {}
        self._submitting = asyncio.Lock()
        self._watcher: asyncio.Task[None] | None = None

    async def start(self) -> None:
        for group in self._groups:
            for _ in range(group.size):
                await self._submit(group)
        self._watcher = asyncio.create_task(self._watch())

    async def close(self) -> None:
        async with self._submitting:  # a job that is just being submitted must be cancelled too
            if self._watcher:
                self._watcher.cancel()
            for group in self._groups:
                await asyncio.gather(*(job.close() for job in group.jobs))

    async def _submit(self, group: JobGroup) -> None:
        address = self._scheduler.contact_address or self._scheduler.address
        job = self._job_class(address, name=f"{group.resource.lower()}{next(self._numbers)}", **group.options)
        async with self._submitting:
            await job.start()
            group.jobs.append(job)
            self._submitted_at[job.name] = time.monotonic()
        self._last_change = time.monotonic()

    async def _watch(self) -> None:
        try:
            while True:
                # Jobs may wait for hours, and the batch system is everybody's: ask ever more rarely.
                pause = (time.monotonic() - self._last_change) / 10
                await asyncio.sleep(min(max(pause, _SHORTEST_PAUSE), _LONGEST_PAUSE))
                if self._scheduler.has_work():
                    for group in self._groups:
                        await self._check(group)
        except Exception as error:  # nobody awaits this task, so the run would hang
            log.debug("watching the jobs failed", exc_info=True)
            self._scheduler.give_up(f"the workers' jobs can no longer be watched: {error}")

    async def _check(self, group: JobGroup) -> None:
        working = {_job_name(worker.name) for worker in self._scheduler.workers.values()}
        silent = [job for job in group.jobs if job.name not in working and not self._is_new(job)]
        if not silent:
            return
        queued = await asyncio.to_thread(still_queued, self._kind, silent)
        for job in silent:
            if job.job_id not in queued:
                group.jobs.remove(job)
                await self._replace(group, job)

    def _is_new(self, job: "Job") -> bool:
        age = time.monotonic() - self._submitted_at[job.name]
        return age < _CACHED_FOR[self._kind] and job.name not in self._scheduler.jobs_that_joined

    async def _replace(self, group: JobGroup, job: "Job") -> None:
        name = f"{group.resource} job {job.job_id}"
        if job.name not in self._scheduler.jobs_that_joined:  # another would fare no better
            self._lose(group, f"{name} left the queue before any worker started. {describe_log(self._kind, job)}")
            return
        try:
            await self._submit(group)
        except RuntimeError as error:
            self._lose(group, f"{name} has ended, and {job.submit_command} refused another: {last_line(error)}")
        else:
            log.info("%s has ended, and job %s replaces it", name, group.jobs[-1].job_id)

    def _lose(self, group: JobGroup, reason: str) -> None:
        if group.jobs:
            log.warning("%s", reason)
        else:
            self._scheduler.give_up(f"no {group.resource} job is left: {reason}")


def last_line(error: Exception) -> str:
    return str(error).strip().splitlines()[-1]


def still_queued(kind: str, jobs: list["Job"]) -> set[str]:
    """The ids of the jobs that wait or run. All of them, if the batch system gives no clear answer."""
    ids = [job.job_id for job in jobs]
    command = ["qstat", *ids]
    if kind == "slurm":
        command = ["squeue", "--noheader", "--all", "--format=%i", f"--jobs={','.join(ids)}"]
        if cluster := _directive(jobs[0], "-M|--clusters?"):
            command.append(f"--clusters={cluster}")
    # A user's own defaults for squeue could hide jobs.
    environment = {name: value for name, value in os.environ.items() if not name.startswith("SQUEUE_")}
    try:
        answer = subprocess.run(
            command, env=environment, capture_output=True, text=True, timeout=_ANSWER_TIMEOUT, check=False
        )
    except (OSError, subprocess.TimeoutExpired):
        log.debug("%s gives no answer", command[0], exc_info=True)
        return set(ids)
    if answer.returncode and not _NO_SUCH_JOB.search(answer.stderr + answer.stdout):
        log.debug("%s failed: %s", command[0], answer.stderr)
        return set(ids)
    # Torque goes on listing a job that has ended, in the state C.
    rows = [line for line in answer.stdout.splitlines() if line.split()[4:5] != ["C"]]
    return set(re.findall(r"(?m)^\d+", "\n".join(rows)))


def describe_log(kind: str, job: "Job") -> str:
    """Where the job's errors went, and the last of them."""
    if kind == "pbs":
        place = _directive(job, "-e") or f"{job.job_name}.e{job.job_id}"
        return f"See the log of job {job.job_id} at {Path(place).absolute()}"
    name = _directive(job, "-e|--error") or _directive(job, "-o|--output") or "slurm-%j.out"
    path = Path(re.sub("%[jJA]", job.job_id, name).replace("%x", job.job_name)).absolute()
    try:
        last_line = path.read_text(errors="replace").strip().splitlines()[-1]
    except (OSError, IndexError):
        return f"See its log, {path}"
    return f"Its log, {path}, ends with: {last_line[:300]}"


def _directive(job: "Job", flags: str) -> str | None:
    values = re.findall(rf"\s(?:{flags})[= ]+(\S+)", job.job_header)
    return values[-1] if values else None
