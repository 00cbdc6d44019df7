"""Four Markov chains for one target: warm-up, and draws that are kept and can be continued."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from meldapp.errors import MeldError
from meldapp.melding.centring import Centring
from meldapp.melding.context import Context, digest
from meldapp.melding.moves import CHUNK, Candidates, Position, Trace, Tuning
from meldapp.melding.submodel import Target
from meldapp.melding.tuning import Metric, learn_drift, learn_metric

CHAINS = 4
JUMPS = 4  # candidates for the link in each iteration
# Each window ends with a new metric. The first few learn only its diagonal.
WINDOWS, DIAGONAL_WINDOWS, REFORM_AFTER, LAST_WINDOW = (10, 10, 15, 25, 40, 50, 100, 200), 3, (5, 6), 100
ACCEPTANCES = (0.88, 0.95, 0.98)  # tried in turn while warm-up ends with divergences
NO_LINK = np.zeros(0)
KEPT_PROGRAMS = 16

_programs: dict[str, Callable[..., Any]] = {}


@dataclass(frozen=True, eq=False)
class Proposal:
    """All draws of the earlier stage, and the probability of offering each."""

    draws: Candidates
    probability: np.ndarray

    def offer(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Candidates:
        rows = rng.choice(len(self.probability), shape, p=self.probability)
        return Candidates(*(array[rows] for array in self.draws))

    def nearest(self, unbounded: np.ndarray) -> Candidates:
        distance = (((self.draws.unbounded - unbounded) / (self.draws.unbounded.std(0) + 1e-12)) ** 2).sum(1)
        row = np.where(self.probability > 0, distance, np.inf).argmin()
        return Candidates(*(array[row] for array in self.draws))


class Chains:
    """`key` names the target and its tilt. Every random number follows from it and the seed."""

    def __init__(
        self, target: Target, key: str, label: str, context: Context, tilt: Callable[[Any], Any] | None = None
    ) -> None:
        self.target, self.key, self.label, self.context, self.tilt = target, key, label, context, tilt
        self.positions: list[Position] = []
        self.proposal: Proposal | None = None
        metric, centring = Metric.diagonal(np.ones(target.size)), Centring.none(target)
        self.tuning = Tuning(metric, centring, NO_LINK, np.array(0.8), np.array(False))
        self.step_sizes = np.full(CHAINS, 0.1)

    def alone(self, count: int) -> Trace:
        """The first `count` draws of each chain, a multiple of CHUNK. The cache only saves their time."""
        key = digest("chains", self.key, self.context.seed)
        if not (stored := self.context.store.get(key)):
            self._warm_up()
            stored = self._state(self._advance(0, "draws"))
        self._restore(stored)
        trace = Trace(*(stored[field] for field in Trace._fields))
        if (done := trace.row.shape[1]) < count:
            more = self._advance(count - done, "draws", first=done)
            trace = Trace(*(np.concatenate(pair, axis=1) for pair in zip(trace, more, strict=True)))
            self.context.store[key] = self._state(trace)
        return Trace(*(array[:, :count] for array in trace))

    def following(self, proposal: Proposal, count: int) -> Trace:
        """Draws of a later stage. A second call keeps the tuning of the first."""
        self.proposal = proposal
        if self.positions:
            offers = [proposal.nearest(position.unbounded) for position in self.positions]
            fixed = self.target.size + self.target.counts
            self.positions = [
                Position(np.append(position.vector[:fixed], offer.link), *offer[1:])
                for position, offer in zip(self.positions, offers, strict=True)
            ]
            self._advance(CHUNK, "settling")
        else:
            self._warm_up()
        return self._advance(count, "draws")

    def _start(self, chain: int) -> Position:
        rng = self.context.rng(self.key, "start", chain)
        if not self.proposal:
            return Position(self.target.start(rng, NO_LINK), np.array(0), NO_LINK, np.array(0.0))
        for attempts_left in reversed(range(5)):
            offer = self.proposal.offer(rng, ())
            try:
                return Position(self.target.start(rng, offer.link), *offer[1:])
            except MeldError:
                if not attempts_left:
                    raise
        raise AssertionError

    def _warm_up(self) -> None:
        self.positions = [self._start(chain) for chain in range(CHAINS)]
        size = self.target.size
        self.tuning = self.tuning._replace(drift=np.zeros((len(self.positions[0].unbounded), size)))
        done, total = 0, sum(WINDOWS) + LAST_WINDOW
        for number, window in enumerate(WINDOWS):
            self.context.report(f"{self.label}: warming up", done / total)
            trace, done = self._advance(window, ("window", number), adapting=True), done + window
            if number in REFORM_AFTER and self._reform(trace, may_recompile=number == REFORM_AFTER[0]):
                trace = self._advance(window, ("reformed", number), adapting=True)
            if size:
                self._learn(trace, settled=number >= DIAGONAL_WINDOWS)
        for acceptance in ACCEPTANCES:
            self.tuning = self.tuning._replace(acceptance=np.array(acceptance))
            self._advance(LAST_WINDOW, ("step size", acceptance), adapting=True)
            self.step_sizes = np.minimum(self.step_sizes, np.median(self.step_sizes))
            if not self._advance(LAST_WINDOW // 2, ("trial", acceptance)).divergent.any():
                break

    def _reform(self, trace: Trace, *, may_recompile: bool) -> bool:
        """Changes to better coordinates, if the draws suggest any."""
        vectors, gradients = (a.reshape(trace.row.size, a.shape[-1]) for a in (trace.vector, trace.gradient))
        drift = self.tuning.drift
        if may_recompile and (retuned := self.target.retuned(vectors)):
            self.target, vectors = retuned
            last = vectors.reshape(trace.vector.shape)[:, -1]
            self.positions = [p._replace(vector=v) for p, v in zip(self.positions, last, strict=True)]
            centring, drift = Centring.none(self.target), 0 * drift
        elif len(self.target.steps):
            centring = self.tuning.centring.relearnt(self.target, vectors, gradients)
        else:
            return False
        free = centring.standardised(vectors[:, : self.target.size], *centring.given(self.target, vectors))
        metric = Metric.diagonal(free.reshape(trace.free.shape).std(1).mean(0) + 1e-8)
        self.tuning = self.tuning._replace(metric=metric, centring=centring, drift=drift)
        return True

    def _learn(self, trace: Trace, *, settled: bool) -> None:
        skip = 0 if settled else trace.row.shape[1] // 3
        draws = trace.free[:, skip:]
        if self.proposal and settled:
            links = self.proposal.draws.unbounded[trace.row]
            self.tuning = self.tuning._replace(
                drift=learn_drift(trace.vector[..., : self.target.size], links)
            )
            draws = draws - links @ learn_drift(draws, links)
        self.tuning = self.tuning._replace(
            metric=learn_metric(draws, trace.gradient[:, skip:], low_rank=settled)
        )

    def _advance(self, count: int, purpose: object, *, first: int = 0, adapting: bool = False) -> Trace:
        from meldapp.melding import nuts

        name = digest(self.key, self.target.form)
        _programs[name] = program = _programs.pop(name, None) or nuts.compile_chunk(self.target, self.tilt)
        if len(_programs) > KEPT_PROGRAMS:
            del _programs[next(iter(_programs))]
        tuning = self.tuning._replace(adapting=np.array(adapting))
        averaging = [nuts.start_averaging(step) for step in self.step_sizes]

        def move(chain: int, start: int, stop: int) -> Trace:
            traces = []
            for at in range(start, max(stop, start + 1), CHUNK):
                rng = self.context.rng(self.key, purpose, chain, first + at)
                offers = self.proposal and self.proposal.offer(rng, (CHUNK, JUMPS))
                seed, length = rng.integers(2**32, size=2, dtype=np.uint32), min(CHUNK, stop - at)
                position = Position(*map(np.asarray, self.positions[chain]))
                position, state, trace = program(seed, position, averaging[chain], tuning, offers, length)
                self.positions[chain] = Position(*map(np.asarray, position))
                averaging[chain] = type(state)(*map(np.asarray, state))
                trace = Trace(*(np.asarray(array)[:length] for array in trace))
                traces.append(
                    trace
                    if adapting
                    else trace._replace(free=trace.free[:, :0], gradient=trace.gradient[:, :0])
                )
            return Trace(*map(np.concatenate, zip(*traces, strict=True)))

        move(0, 0, 0)  # compiles once, before the threads all ask for it
        stride, blocks = CHUNK * max(1, count // (20 * CHUNK)), []
        with ThreadPoolExecutor(min(CHAINS, os.cpu_count() or 1)) as threads:
            for start in range(0, max(count, 1), stride):
                if purpose == "draws":
                    self.context.report(f"{self.label}: sampling", (first + start) / max(first + count, 1))
                traces = threads.map(
                    partial(move, start=start, stop=min(start + stride, count)), range(CHAINS)
                )
                blocks.append([np.stack(arrays) for arrays in zip(*traces, strict=True)])
        if adapting:
            self.step_sizes = np.exp([state.log_x_avg for state in averaging])
        return Trace(*(np.concatenate(arrays, axis=1) for arrays in zip(*blocks, strict=True)))

    def _state(self, trace: Trace) -> dict[str, np.ndarray]:
        last = np.array([position.vector for position in self.positions])
        tuned = {"step_sizes": self.step_sizes, "form": np.array(self.target.form), "last": last}
        return {**trace._asdict(), **self.tuning.metric._asdict(), **self.tuning.centring._asdict(), **tuned}

    def _restore(self, stored: dict[str, np.ndarray]) -> None:
        self.target, self.step_sizes = self.target.in_form(str(stored["form"])), stored["step_sizes"]
        metric = Metric(*(stored[field] for field in Metric._fields))
        centring = Centring(*(stored[field] for field in Centring._fields))
        self.tuning = self.tuning._replace(
            metric=metric, centring=centring, drift=np.zeros((0, self.target.size))
        )
        self.positions = [Position(vector, np.array(0), NO_LINK, np.array(0.0)) for vector in stored["last"]]
