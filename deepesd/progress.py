"""Progress: bars on a terminal, and a log line now and then in a batch job."""

import logging
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from datetime import timedelta
from functools import partial
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from rich.progress import Progress, TaskID

log = logging.getLogger(__name__)
_LOG_EVERY, _UNNOTICED = 30, 2  # seconds
Item = TypeVar("Item")

# Takes a title, the steps done, the steps in all, and a remark.
Report = Callable[[str, int, int, str], None]
_reporting_to: ContextVar[Report | None] = ContextVar("reporting_to", default=None)


@contextmanager
def reporting_to(report: Report | None) -> Iterator[None]:
    """Send the progress of a task to the display of all tasks. Nobody sees a worker's own terminal."""
    token = _reporting_to.set(report or _reporting_to.get())
    try:
        yield
    finally:
        _reporting_to.reset(token)


@contextmanager
def tracking(title: str) -> Iterator[Callable[[int, int, str], None]]:
    """Yield a function that takes the steps done, the steps in all, and a remark. It works inside a task too."""
    if send := _reporting_to.get():
        yield partial(send, title)
        return
    with display(title) as report:
        yield partial(report, title)


def counted(title: str, items: Sequence[Item]) -> Iterator[Item]:
    """Yield the items. Their progress is shown once they have taken long enough to be waited for."""
    start, report = time.monotonic(), None
    with ExitStack() as stack:
        for done, item in enumerate(items):
            if not report and time.monotonic() - start > _UNNOTICED:
                report = stack.enter_context(tracking(title))
            if report:
                report(done, len(items), "")
            yield item
        if report:
            report(len(items), len(items), "")


@contextmanager
def display(title: str) -> Iterator[Report]:
    """Show the progress of `title`, and under it that of any other title that is reported."""
    if sys.stderr.isatty() and log.isEnabledFor(logging.INFO):
        with _rich_progress() as progress:
            yield _Bars(progress, title).report
    else:
        yield _LogLines(title).report


class _Pace:
    """Measured from the first report, so that neither a wait in the queue nor resumed steps count."""

    def __init__(self) -> None:
        self._first: dict[str, tuple[float, int]] = {}

    def with_time_left(self, title: str, done: int, total: int, remark: str) -> str:
        now = time.monotonic()
        start, done_at_start = self._first.setdefault(title, (now, done))
        if not done_at_start < done < total:
            return remark
        left = timedelta(seconds=round((now - start) / (done - done_at_start) * (total - done)))
        return ", ".join(filter(None, (f"about {left} left", remark)))


def _rich_progress() -> "Progress":
    from rich import progress
    from rich.console import Console

    text = progress.TextColumn("{task.description}", markup=False)
    remarks = progress.TextColumn("{task.fields[remark]}", markup=False)
    columns = (text, progress.BarColumn(), progress.MofNCompleteColumn(), progress.TimeElapsedColumn(), remarks)
    return progress.Progress(*columns, console=Console(stderr=True))


class _Bars:
    def __init__(self, progress: "Progress", title: str) -> None:
        self._progress, self._title, self._pace = progress, title, _Pace()
        self._bars: dict[str, TaskID] = {title: progress.add_task(title, total=None, remark="")}

    def report(self, title: str, done: int, total: int, remark: str) -> None:
        if title not in self._bars:
            self._bars[title] = self._progress.add_task(f"  {title}", remark="", visible=False)
        remark = self._pace.with_time_left(title, done, total, remark)
        visible = title == self._title or done < total
        self._progress.update(self._bars[title], completed=done, total=total, remark=remark, visible=visible)


class _LogLines:
    def __init__(self, title: str) -> None:
        log.info("%s", title)
        self._pace = _Pace()
        self._last_line = {title: time.monotonic()}

    def report(self, title: str, done: int, total: int, remark: str) -> None:
        remark = self._pace.with_time_left(title, done, total, remark)
        if title not in self._last_line or time.monotonic() - self._last_line[title] > _LOG_EVERY:
            self._last_line[title] = time.monotonic()
            log.info("%s: %d of %d%s", title, done, total, remark and f", {remark}")
