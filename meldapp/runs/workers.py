"""A fair, bounded queue of jobs for worker processes, so that the server stays live and a cancel is real."""

import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

from meldapp.runs.process import Worker, explained

Status = Literal["queued", "running", "done", "failed", "cancelled"]
Outcome = tuple[Status, str]
POLL_SECONDS = 0.1
MEMORY_SECONDS = 1.0
STOPPED = "The worker process stopped, perhaps for lack of memory. Run again, or ask for a lower ESS."


@dataclass(eq=False)
class Job:
    """`function(*arguments, report)` runs in a worker. Another thread calls `notify` on each change."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    notify: Callable[["Job"], None] = lambda job: None
    owner: str = ""  # owners take turns
    key: str = ""  # jobs with the same key are done once
    background: bool = False  # it runs only while nothing else needs the worker
    status: Status = "queued"
    position: int = 0  # in the queue, from 1
    steps: dict[str, float] = field(default_factory=dict)  # each step's progress; the current one is last
    interim: Any = None  # part of the result, from `report(step, fraction, interim)`, until the job ends
    result: Any = None
    problem: str = ""
    seconds: float = 0.0
    workers: "Workers | None" = None

    @property
    def active(self) -> bool:
        return self.status in ("queued", "running")

    def cancel(self) -> None:
        if self.workers:
            self.workers.withdraw(self)
        elif self.active:
            self.finish("cancelled")

    def finish(self, status: Status, problem: str = "") -> None:
        self.status, self.problem, self.arguments, self.interim = status, problem, (), None
        self.notify(self)


@dataclass(eq=False)
class _Work:
    jobs: list[Job]  # all that wait for its result
    turn: float  # infinite for background work
    running: bool = False
    cancelled: bool = False


class Workers:
    """`count` processes, which stay alive between jobs to keep what they compiled."""

    def __init__(
        self,
        count: int,
        *,
        time_limit: float = math.inf,
        memory_limit: float = math.inf,
        niceness: int = 0,
        capacity: float = math.inf,
        each: float = math.inf,
    ) -> None:
        """The queue takes `capacity` different jobs, and `each` from one owner."""
        self._time_limit, self._memory_limit, self._niceness = time_limit, memory_limit, niceness
        self._count, self._capacity, self._each = count, capacity, each
        self._work: list[_Work] = []  # by turn, then by arrival
        self._turn = 0.0
        self._changed = threading.Condition()
        for _ in range(count):
            threading.Thread(target=self._supervise, daemon=True).start()

    def submit(self, job: Job) -> Job:
        """An owner's second job goes behind everyone's first, and so on."""
        with self._changed:
            asked = [work for work in self._work if work.turn < math.inf and not work.cancelled]
            own = [work.turn for work in asked if any(other.owner == job.owner for other in work.jobs)]
            same = next((work for work in asked if job.key and work.jobs[0].key == job.key), None)
            job.workers, turn = self, max([self._turn, *(turn + 1 for turn in own)])
            if len(own) >= self._each:
                job.finish("failed", f"You have {len(own)} runs under way. Wait for one, or cancel one.")
            elif same:
                first = same.jobs[0]
                job.status, job.steps, job.interim = first.status, first.steps, first.interim
                same.jobs.append(job)
                same.turn = min(same.turn, turn)
            elif len(asked) >= self._capacity:
                problem = f"The queue is full, with {len(asked)} runs. Try again in a few minutes."
                job.finish("failed", problem)
            else:
                self._work.append(_Work([job], math.inf if job.background else turn))
            self._reorder()
        return job

    def withdraw(self, job: Job) -> None:
        """The work itself stops once nobody waits for it."""
        with self._changed:
            if not (work := next((work for work in self._work if job in work.jobs), None)):
                return
            if len(work.jobs) > 1:
                work.jobs.remove(job)
                job.finish("cancelled")
            elif work.running:
                work.cancelled = True
            else:
                self._finish(work, ("cancelled", ""))

    def _reorder(self) -> None:
        self._work.sort(key=lambda work: work.turn)
        for position, work in enumerate((work for work in self._work if not work.running), start=1):
            for job in work.jobs:
                if job.position != position:
                    job.position = position
                    job.notify(job)
        self._changed.notify_all()

    def _update(self, work: _Work, **changes: Any) -> None:
        with self._changed:
            for job in work.jobs:
                vars(job).update(changes)
                job.notify(job)

    def _finish(self, work: _Work, outcome: Outcome, result: Any = None) -> None:
        with self._changed:
            self._work.remove(work)
            for job in work.jobs:
                job.result = result
                job.finish(*outcome)
            self._reorder()

    def _take(self) -> _Work:
        with self._changed:
            while not (work := next((work for work in self._work if not work.running), None)):
                self._changed.wait()
            work.running = True
            self._turn = work.turn if work.turn < math.inf else self._turn
            self._update(work, status="running", position=0)
            self._reorder()
            return work

    def _gives_way(self, work: _Work) -> bool:
        with self._changed:
            wanted = sum(other.turn < math.inf or other.running for other in self._work)
            if work.turn < math.inf or wanted <= self._count or work.cancelled:
                return False
            work.running = False
            self._update(work, status="queued")
            return True

    def _supervise(self) -> None:
        worker = Worker(self._niceness)
        while True:
            worker = self._serve(self._take(), worker)

    def _serve(self, work: _Work, worker: Worker) -> Worker:
        """Returns the worker for the next job, which is a new one if this job had to be stopped."""
        if not worker.alive:  # it died while idle, which is no fault of this job
            worker.kill()
            worker = Worker(self._niceness)
        try:
            outcome = self._attend(work, worker)
        except (EOFError, OSError):
            outcome = "failed", STOPPED
        except Exception as error:
            outcome = "failed", explained(error)
        if outcome is None:
            return worker
        worker.kill()
        if outcome[0] != "queued":
            self._finish(work, outcome)
        return Worker(self._niceness)

    def _attend(self, work: _Work, worker: Worker) -> Outcome | None:
        """Sees the work through. Returns how it ended only if the worker must be killed first."""
        with self._changed:
            message = work.jobs[0].function, work.jobs[0].arguments
        start = weighed = time.monotonic()
        worker.pipe.send(message)
        while not work.cancelled:
            if (seconds := time.monotonic() - start) > self._time_limit:
                return "failed", f"This took over {self._time_limit:g} seconds. Try a smaller model or ESS."
            if time.monotonic() - weighed > MEMORY_SECONDS:
                weighed = time.monotonic()
                if worker.memory() > self._memory_limit:
                    limit = f"{self._memory_limit / 2**30:.3g} GB"
                    return "failed", f"This needed over {limit} of memory. Try a smaller model or ESS."
            if self._gives_way(work):
                return "queued", ""
            if not worker.pipe.poll(POLL_SECONDS):
                if not worker.alive:  # its children may hold the pipe open
                    return "failed", STOPPED
                continue
            kind, content = worker.pipe.recv()
            if kind == "interim":
                self._update(work, interim=content)
                continue
            if kind == "progress":
                step, fraction = content
                earlier = {name: 1.0 for name in work.jobs[0].steps if name != step}
                self._update(work, steps={**earlier, step: fraction}, seconds=seconds)
                continue
            self._update(work, seconds=time.monotonic() - start)
            if kind == "done":
                self._finish(work, ("done", ""), content)
            else:
                self._finish(work, ("failed", content))
            return None
        return "cancelled", ""
