"""Jobs in spawned worker processes, so that the server stays live and a cancel can really stop one."""

import multiprocessing
import os
import queue
import signal
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Literal

from meldapp.errors import MeldError

Status = Literal["queued", "running", "done", "failed", "cancelled"]
POLL_SECONDS = 0.1
REPORT_SECONDS = 0.2


@dataclass(eq=False)
class Job:
    """`function(*arguments, report)` runs in a worker. Another thread calls `notify` on each change."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    notify: Callable[["Job"], None] = lambda job: None
    status: Status = "queued"
    steps: dict[str, float] = field(default_factory=dict)  # each step's progress; the current one is last
    result: Any = None
    problem: str = ""
    seconds: float = 0.0
    cancelling: bool = False

    @property
    def active(self) -> bool:
        return self.status in ("queued", "running")

    def cancel(self) -> None:
        self.cancelling = True
        if self.status == "queued":
            self.finish("cancelled")

    def finish(self, status: Status, problem: str = "") -> None:
        self.status, self.problem, self.arguments = status, problem, ()
        self.notify(self)


class Workers:
    """A queue served by `count` processes, which stay alive between jobs to keep what they compiled."""

    def __init__(self, count: int, *, time_limit: float = float("inf"), niceness: int = 0) -> None:
        self._queue: queue.Queue[Job] = queue.Queue()
        self._time_limit, self._niceness = time_limit, niceness
        for _ in range(count):
            threading.Thread(target=self._supervise, daemon=True).start()

    def submit(self, job: Job) -> Job:
        self._queue.put(job)
        return job

    def _supervise(self) -> None:
        context = multiprocessing.get_context("spawn")  # a forked JAX deadlocks
        while True:
            ours, theirs = context.Pipe()
            process = context.Process(target=_serve, args=(theirs, self._niceness), daemon=True)
            process.start()
            theirs.close()
            outcome: tuple[Status, str] | None = None
            while outcome is None:
                job = self._queue.get()
                if not process.is_alive():  # it died while idle, which is no fault of this job
                    self._queue.put(job)
                    break
                outcome = self._attend(job, ours)
            process.kill()
            process.join()
            ours.close()
            if outcome:
                job.finish(*outcome)

    def _attend(self, job: Job, pipe: Any) -> tuple[Status, str] | None:
        """Sees one job through. Returns how it ended only if the worker must be killed first."""
        arguments = job.arguments
        if job.cancelling:
            return None
        job.status, start = "running", time.monotonic()
        job.notify(job)
        try:
            pipe.send((job.function, arguments))
            while not job.cancelling:
                job.seconds = time.monotonic() - start
                if job.seconds > self._time_limit:
                    return (
                        "failed",
                        f"This took over {self._time_limit:g} seconds. Try a smaller model or file.",
                    )
                if not pipe.poll(POLL_SECONDS):
                    continue
                kind, content = pipe.recv()
                if kind != "progress":
                    job.result = content if kind == "done" else None
                    job.finish(kind, "" if kind == "done" else content)
                    return None
                step, fraction = content
                job.steps = {**{name: 1.0 for name in job.steps if name != step}, step: fraction}
                job.notify(job)
        except (EOFError, OSError):
            return (
                "failed",
                "The worker process stopped, perhaps for lack of memory. Run again, or ask for a lower ESS.",
            )
        return "cancelled", ""


def _serve(pipe: Any, niceness: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the server's to handle
    if hasattr(os, "nice"):
        os.nice(niceness)
    import meldapp.runs.jobs  # noqa: F401  (loaded while idle, so that the first job starts at once)

    last = ("", 0.0)

    def report(step: str, fraction: float) -> None:
        nonlocal last
        if step != last[0] or time.monotonic() - last[1] > REPORT_SECONDS:
            last = step, time.monotonic()
            pipe.send(("progress", (step, fraction)))

    with suppress(EOFError, BrokenPipeError):  # the server has gone
        while True:
            function, arguments = pipe.recv()
            last = ("", 0.0)
            try:
                pipe.send(("done", function(*arguments, report)))
            except BrokenPipeError:
                raise
            except Exception as error:
                pipe.send(("failed", explained(error)))


def explained(error: Exception) -> str:
    if isinstance(error, MeldError):
        return str(error)
    traceback.print_exception(error)
    cause = f"{type(error).__name__}: {error}"[:300]
    return (
        f"meldapp itself failed ({cause}). The server's log has the details; please report it with the study."
    )
