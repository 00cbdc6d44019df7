"""Everything that one visitor has chosen or run. Views watch it and call its methods; it builds no widget."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import param

from meldapp.bundled import example_names
from meldapp.errors import MeldError
from meldapp.melding.meld import check_ess
from meldapp.melding.pooling import Pool
from meldapp.melding.posterior import Posterior
from meldapp.melding.result import Run
from meldapp.melding.verdict import Verdict, judge
from meldapp.runs import jobs
from meldapp.runs.workers import Job
from meldapp.study import storage
from meldapp.study.spec import Study
from meldapp.ui.backend import Backend

Schedule = Callable[[Callable[[], None]], None]
UNDO_STEPS = 20


@dataclass(eq=False)
class Record:
    """A run, or a top-up of one."""

    number: int
    key: str  # of the study in `State.studies`
    study: Study
    pool: Pool
    ess: int
    seed: int
    job: Job
    tops_up: "Record | None" = None
    run: Run | None = None

    @property
    def title(self) -> str:
        return f"Top-up of run {self.tops_up.number}" if self.tops_up else f"Run {self.number}"


class State(param.Parameterized):
    key = param.String()
    study = param.Parameter()
    preview = param.Parameter(doc="Of the study, or of its last version while `loading`.")
    loading = param.Boolean()
    message = param.String(doc="Why the last thing that the visitor asked for could not be done.")

    rule = param.String("log")
    weights = param.Parameter((), doc="For linear and log pooling.")
    dictator = param.Integer(0)
    unlocked = param.Boolean(doc="Log weights need not sum to 1.")
    pool = param.Parameter(doc="None where it is undefined; `pool_notes` then says why.")

    ess = param.Integer(1_000)
    seed = param.Integer(0)
    first = param.Parameter(doc="The submodel for stage one, or None to let the run choose.")
    shown = param.Parameter(doc="The record whose result is on show.")
    run = param.Parameter(doc="Its result, which changes with each top-up.")
    progress = param.Event()

    def __init__(
        self, backend: Backend, schedule: Schedule, key: str = "hiv", study: Study | None = None
    ) -> None:
        """`schedule` runs a function on the session's own thread."""
        super().__init__()
        self.backend, self.schedule = backend, schedule
        self.studies: dict[str, Study] = {name: storage.example(name) for name in example_names()}
        self.studies |= {key: study} if study else {}
        self.records: list[Record] = []
        self.pool_notes: list[str] = []
        self._history: list[tuple[str, Study]] = []
        self._previewing: Job | None = None
        self._live: tuple[Run, Pool, Posterior, Verdict] | None = None
        self.open(key)

    # The study

    def open(self, key: str, study: Study | None = None) -> None:
        """With a `study`, adds it under a key that is free."""
        if study:
            key = next(k for k in (key, *(f"{key} {n}" for n in range(2, 10**6))) if k not in self.studies)
            self.studies[key] = study
        study = self.studies[key]
        mine = [record for record in self.records if record.key == key and record.run]
        with param.parameterized.batch_call_watchers(self):
            self.param.update(key=key, preview=None, first=None, rule=study.rule)
            self.show(mine[-1] if mine else None)
            self._adopt(study, reset=True)

    def edit(self, study: Study, *, undoable: bool = True) -> None:
        if undoable:
            self._history = [*self._history[1 - UNDO_STEPS :], (self.key, self.study)]
        if study.names != self.study.names:
            current = self.saved_study().with_entries(list(study.entries))
            study = replace(study, rule=current.rule, weights=current.weights)
        self.studies[self.key] = study
        with param.parameterized.batch_call_watchers(self):
            self._adopt(study, reset=study.names != self.study.names)

    @property
    def can_undo(self) -> bool:
        return bool(self._history) and self._history[-1][0] == self.key

    def undo(self) -> None:
        self.edit(self._history.pop()[1], undoable=False)

    def set_control(self, name: str, value: float) -> None:
        controls = tuple(replace(c, value=value) if c.name == name else c for c in self.study.controls)
        self.edit(replace(self.study, controls=controls), undoable=False)

    def saved_study(self) -> Study:
        """With the pool at the sliders."""
        return (
            replace(self.study, rule=self.pool.rule, weights=self.pool.weights) if self.pool else self.study
        )

    def label(self, name: str) -> str:
        element, bracket, owner = name.partition(" (")
        return self.study.labels.get(name) or self.study.labels.get(element, element) + bracket + owner

    def symbol(self, name: str) -> str:
        """Of a label such as "φ₁ · Children", the part before the dot."""
        return self.label(name).partition(" · ")[0]

    def _adopt(self, study: Study, *, reset: bool) -> None:
        self.param.update(study=study, message="")
        if reset:
            count = len(study.entries)
            own = study.pool().weights if count else ()
            weights = own if study.rule in ("linear", "log") else tuple(1 / count for _ in own)
            unlocked = bool(count) and abs(sum(weights) - 1) > 1e-9
            dictator = own.index(max(own)) if count else 0
            self.param.update(weights=weights, dictator=dictator, unlocked=unlocked, preview=None, first=None)
        self._request_preview()

    def _request_preview(self) -> None:
        """One at a time: a study that changes meanwhile is previewed next, and the versions between never."""
        if known := self.backend.known_preview(self.study):
            self.param.update(preview=known, loading=False)
        else:
            self.loading = True
            if not self._previewing:
                self._previewing = self.backend.preview(
                    self.study, self._later(partial(self._previewed, self.study))
                )
        self._settle()

    def _previewed(self, study: Study, job: Job) -> None:
        if job.active or job is not self._previewing:
            return
        self._previewing, preview = None, job.result or jobs.Preview((), None, job.problem)
        with param.parameterized.batch_call_watchers(self):
            if study.fingerprint == self.study.fingerprint:
                self.param.update(preview=preview, loading=False)
                self._settle()
                return
            if replace(study, controls=self.study.controls).fingerprint == self.study.fingerprint:
                self.preview = preview  # a control is being dragged, and this is a step on its way
            self._request_preview()

    # The pool

    def set_pool(self, **changes: object) -> None:
        with param.parameterized.batch_call_watchers(self):
            self.param.update(**changes)
            if not (self.unlocked and self.rule == "log") and abs((total := sum(self.weights)) - 1) > 1e-9:
                self.weights = tuple(w / total if total else 1 / len(self.weights) for w in self.weights)
            self._settle()

    def set_weight(self, submodel: int, weight: float) -> None:
        if self.unlocked and self.rule == "log":
            self.set_pool(weights=(*self.weights[:submodel], weight, *self.weights[submodel + 1 :]))
        else:
            self.set_pool(weights=Pool(self.rule, self.weights).with_weight(submodel, weight).weights)

    def _settle(self) -> None:
        count, priors = len(self.weights), self.preview and self.preview.priors
        pool: Pool | None = None
        notes: list[str] = []
        try:
            if count > 1:
                weights = (
                    Pool.dictator(self.dictator, count).weights
                    if self.rule == "dictatorial"
                    else self.weights
                )
                pool = Pool.of(self.rule, weights, count)
                notes = priors.check(pool) if priors else []
        except MeldError as error:
            pool, notes = None, [str(error)]
        changed, self.pool_notes = notes != self.pool_notes, notes
        if changed and pool == self.pool:
            self.param.trigger("pool")
        self.pool = pool if pool != self.pool else self.pool

    # Runs

    @property
    def obstacle(self) -> str:
        """Why no run can start, if none can."""
        if self.preview and self.preview.problem:
            return self.preview.problem
        return "" if self.pool or not self.pool_notes else self.pool_notes[0]

    @property
    def active(self) -> list[Record]:
        return [record for record in self.records if record.job.active]

    @property
    def stale(self) -> bool:
        return bool(self.shown) and self.shown.study.fingerprint != self.study.fingerprint

    @property
    def live(self) -> tuple[Posterior, Verdict] | None:
        """The result on show, reweighted to the sliders."""
        if not self.run or not self.pool or self.stale:
            return None
        if not self._live or self._live[:2] != (self.run, self.pool):
            posterior = self.run.under(self.pool)
            self._live = self.run, self.pool, posterior, judge(posterior, posterior.scalars)
        return self._live[2:]

    def start(self) -> None:
        try:
            check_ess(self.ess)
        except MeldError as error:
            self.message = str(error)
            return
        if self.pool:
            self._submit(jobs.meld, (self.study, self.pool, self.ess, self.seed, self.first), None)

    def top_up(self) -> None:
        if self.live and not any(
            record.tops_up is self.shown and record.pool == self.pool for record in self.active
        ):
            # Asking again at a setting that was already sampled must add something.
            tried = sum(
                r.pool == self.pool
                for r in self.records
                if r.run is not None and self.shown in (r, r.tops_up)
            )
            ess = min(self.shown.ess * 3**tried, 100_000)
            self._submit(jobs.top_up, (self.study, self.pool, ess, self.shown.seed), self.shown)

    def show(self, record: Record | None) -> None:
        self.param.update(shown=record, run=record and record.run)

    def close(self) -> None:
        for record in self.active:
            record.job.cancel()

    def _submit(self, function: Callable[..., object], arguments: tuple, tops_up: Record | None) -> None:
        number = 1 + sum(not record.tops_up for record in self.records)
        study, pool, ess, seed, *_ = arguments
        record = Record(number, self.key, study, pool, ess, seed, Job(function, arguments), tops_up)
        record.job.notify = self._later(partial(self._progressed, record))
        self.records.append(record)
        self.backend.runs.submit(record.job)
        self.param.update(message="", progress=True)

    def _progressed(self, record: Record, job: Job) -> None:
        with param.parameterized.batch_call_watchers(self):
            if job.status == "done" and not record.run:
                owner = record.tops_up or record
                record.run = owner.run = owner.run.topped_up([job.result]) if owner.run else job.result
                if owner is self.shown or (owner is record and record.key == self.key):
                    self.show(owner)
            elif job.status == "failed":
                self.message = f"{record.title} failed. {job.problem}"
        self.param.trigger("progress")

    def _later(self, handle: Callable[[Job], None]) -> Callable[[Job], None]:
        return lambda job: self.schedule(partial(handle, job))
