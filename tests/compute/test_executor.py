"""Tasks give the same outcomes in this process as on workers."""

import os
import weakref

import numpy as np
import pytest

from deepesd import InputError, WorkError
from deepesd.compute.executor import HERE, Executor, Task
from deepesd.recipe.sections import Cluster


@pytest.fixture(scope="module", params=["here", pytest.param("workers", marks=pytest.mark.slow)])
def executor(request):
    with Executor(Cluster(workers=2) if request.param == "workers" else None) as executor:
        yield executor


def note(path):
    with path.open("a") as file:
        file.write("ran\n")
    return 10


def add(number, inputs):
    return number + sum(inputs.values())


def refuse(text):
    raise InputError(text)


def describe(_, inputs):
    return [str(value) for value in inputs.values()]


def test_a_task_runs_once_and_before_those_that_need_it(executor, tmp_path):
    shared = [Task(key="shared", function=note, argument=tmp_path / "log") for _ in range(2)]
    tasks = [Task(key=f"plus {n}", function=add, argument=n, inputs=(shared[n],)) for n in range(2)]
    assert executor.values("test", tasks) == {"plus 0": 10, "plus 1": 11}
    assert (tmp_path / "log").read_text() == "ran\n"


def test_a_failure_stops_only_what_needs_it_unless_it_may_fail(executor):
    bad = Task(key="bad", function=refuse, argument="no")
    allowed = Task(key="allowed", function=refuse, argument="never mind", may_fail=True)
    tasks = [
        Task(key="waits", function=abs, argument=-1, after=(bad,)),
        Task(key="bug", function=abs, argument="text"),
        Task(key="told", function=describe, argument=None, inputs=(allowed,)),
        allowed,
    ]
    outcomes = {task.key: (value, type(error)) for task, value, error in executor.run("test", tasks)}
    assert outcomes == {
        "waits": (None, InputError),
        "bug": (None, WorkError),
        "told": (["never mind"], type(None)),
        "allowed": (None, InputError),
    }


def process_id(_):
    return os.getpid()


@pytest.mark.parametrize(("workers", "count", "seconds"), [(2, 3, 1), (1, 3, 100), (2, 1, 100)])
def test_no_workers_start_for_quick_work_one_worker_or_one_task(workers, count, seconds):
    with Executor(Cluster(workers=workers)) as executor:
        assert executor.map("test", process_id, range(count), seconds=seconds) == [os.getpid()] * count


def test_a_value_is_dropped_after_its_last_use():
    made = []

    def make(_):
        made.append(weakref.ref(values := np.zeros(1)))
        return values

    def alive(*_):
        return sum(each() is not None for each in made)

    tasks = [
        Task(key=f"use {n}", function=alive, argument=None, inputs=(Task(key=str(n), function=make, argument=None),))
        for n in range(4)
    ]
    assert list(HERE.values("test", tasks).values()) == [1, 1, 1, 1]
