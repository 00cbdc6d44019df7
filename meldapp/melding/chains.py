"""Four Markov chains for one target: warm-up, and draws that are kept and can be continued."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from meldapp.errors import MeldError
from meldapp.melding.centring import Centring
from meldapp.melding.context import Context, digest
from meldapp.melding.moves import CHAINS, CHUNK, Position, Trace, Tuning
from meldapp.melding.proposals import Proposal
from meldapp.melding.submodel import Table, Target
from meldapp.melding.tilt import Tilt
from meldapp.melding.tuning import Metric, learn_drift, learn_metric

# Each window ends with a new metric. The first few learn only its diagonal.
WINDOWS, DIAGONAL_WINDOWS, REFORM_AFTER, LAST_WINDOW = (10, 10, 15, 25, 40, 50, 100, 200), 3, (5, 6), 100
REFORMED_WINDOW = 40  # it runs on a diagonal metric, at many gradients for each draw
RESCUE_AFTER = {3: 2, 4: 2, 5: 1, 6: 1}  # window → chains that are left alone, as they may yet climb higher
ACCEPTANCE = 0.88
# While more than this share of the draws has diverged, the step shrinks: a few times, and for good.
TOLERATED, SHRINKAGE, MOST_SHRINKS = 0.006, 0.75, 2
NO_LINK = np.zeros(0)
KEPT_PROGRAMS = 16

_programs: dict[str, Callable[..., Any]] = {}


class Chains:
    """`name` identifies the target. Every random number follows from it, the tilt and the seed.

    With `blocks`, a function from the target to slices of its coordinates, those move one at a time.
    """

    def __init__(
        self,
        target: Target,
        name: str,
        label: str,
        context: Context,
        tilt: Tilt | None = None,
        blocks: Callable[[Any], Sequence[slice]] = lambda target: [slice(0, target.size)] * bool(target.size),
    ) -> None:
        self.name, self.label, self.context, self.tilt, self._blocks = name, label, context, tilt, blocks
        self.key = digest(name, tilt and tilt.fingerprint)
        self.positions: list[Position] = []
        self.proposal: Proposal | None = None
        self._adopt(target)

    @property
    def is_stored(self) -> bool:
        return self._store_key in self.context.store

    def alone(self, count: int) -> Trace:
        """The first `count` draws of each chain, a multiple of CHUNK. The cache only saves their time."""
        trace = None
        if stored := self.context.store.get(self._store_key):
            self._restore(stored)
            trace = Trace(*(stored[field] for field in Trace._fields))
        else:
            self._warm_up()
        if not trace or trace.row.shape[1] < count:
            self.context.store[self._store_key] = self._state(trace := self._draw(count, trace))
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
        return self._draw(count)

    def table(self, trace: Trace, method: str, names: tuple[str, ...]) -> Table:
        vectors = trace.vector.reshape(trace.row.size, trace.vector.shape[-1])
        link, values = self.target.values(self.context.rng(self.key, "values"), vectors)
        divergences, flaw = int(trace.divergent.sum()), self.target.flaw(vectors)
        return Table(method, link, names, values, CHAINS, divergences, int(trace.steps.sum()), flaw)

    @property
    def _store_key(self) -> str:
        return digest("chains", self.key, self.context.seed)

    def _adopt(self, target: Target) -> None:
        self.target, self.blocks = target, self._blocks(target)
        width = self.proposal.draws.unbounded.shape[1] if self.proposal else 0
        metric, centring = Metric.diagonal(np.ones(target.size)), Centring.none(target)
        terms = self.tilt.terms if self.tilt else ()
        self.tuning = Tuning(metric, centring, np.zeros((width, target.size)), terms, np.array(0.8))
        self.step_sizes, self.shrinks = np.full((CHAINS, len(self.blocks)), 0.1), 0

    def _start(self, chain: int) -> Position:
        rng = self.context.rng(self.key, "start", chain)
        if not self.proposal:
            return Position(self.target.start(rng, NO_LINK), np.array(0), NO_LINK, np.array(0.0))
        for attempts_left in reversed(range(5)):
            offer = self.proposal.one(rng)
            try:
                return Position(self.target.start(rng, offer.link), *offer[1:])
            except MeldError:
                if not attempts_left:
                    raise
        raise AssertionError

    def _warm_up(self) -> None:
        self._adopt(self.target)
        self.positions = [self._start(chain) for chain in range(CHAINS)]
        done, total, counts = 0, sum(WINDOWS) + LAST_WINDOW, self.target.counts
        for number, window in enumerate(WINDOWS):
            self.context.report(f"{self.label}: warming up", done / total)
            trace, done = self._advance(window, ("window", number), adapting=True), done + window
            if number in RESCUE_AFTER:
                trace = self._rescue(trace, spared=RESCUE_AFTER[number])
            if number in REFORM_AFTER and self._reform(trace, may_recompile=number == REFORM_AFTER[0]):
                if self.target.counts != counts:  # nothing that was learnt applies to whole numbers
                    self._warm_up()
                    return
                trace = self._advance(min(window, REFORMED_WINDOW), ("reformed", number), adapting=True)
            if self.blocks:
                self._learn(trace, settled=number >= DIAGONAL_WINDOWS)
        self.tuning = self.tuning._replace(acceptance=np.array(ACCEPTANCE))
        self._advance(LAST_WINDOW, "step size", adapting=True)
        self.step_sizes = np.minimum(self.step_sizes, np.median(self.step_sizes, axis=0))
        self._draw(2 * CHUNK, purpose="trial")  # so that the first shrinks come before any draw is kept

    def _draw(self, count: int, before: Trace | None = None, purpose: str = "draws") -> Trace:
        """Continues `before` to `count` draws. The result does not depend on where it was interrupted."""
        traces = [before] if before else []
        done, diverged = (before.row.shape[1], before.divergent.sum()) if before else (0, 0)
        for first in range(done, count, CHUNK):
            self.context.report(f"{self.label}: sampling", first / count)
            traces.append(self._advance(CHUNK, purpose, first=first))
            diverged += (fresh := traces[-1].divergent.sum())
            if (
                fresh > 2
                and diverged > TOLERATED * CHAINS * (first + 2 * CHUNK)
                and self.shrinks < MOST_SHRINKS
            ):
                self.step_sizes, self.shrinks = SHRINKAGE * self.step_sizes, self.shrinks + 1
        return Trace(*(np.concatenate(arrays, axis=1) for arrays in zip(*traces, strict=True)))

    def _rescue(self, trace: Trace, *, spared: int) -> Trace:
        """A chain that is stuck far below the best one joins it, before it spoils the shared metric."""
        heights = np.median(trace.height[:, trace.height.shape[1] // 2 :], axis=1)
        lost = heights < heights.max() - 20 - 2 * np.sqrt(self.target.size + self.target.counts)
        lost[np.argsort(-heights)[:spared]] = False
        source = np.where(lost, heights.argmax(), np.arange(CHAINS))
        self.positions, self.step_sizes = [self.positions[k] for k in source], self.step_sizes[source]
        return Trace(*(array[source] for array in trace))

    def _reform(self, trace: Trace, *, may_recompile: bool) -> bool:
        """Changes to better coordinates, if the draws suggest any."""
        vectors, gradients = (a.reshape(trace.row.size, a.shape[-1]) for a in (trace.vector, trace.gradient))
        if may_recompile and (retuned := self.target.retuned(vectors)):
            counts = self.target.counts
            self._adopt(retuned[0])
            if self.target.counts != counts:
                return True
            vectors = retuned[1]
            last = vectors.reshape(*trace.row.shape, -1)[:, -1]
            self.positions = [p._replace(vector=v) for p, v in zip(self.positions, last, strict=True)]
            centring = self.tuning.centring
        elif len(self.target.steps):
            centring = self.tuning.centring.relearnt(self.target, vectors, gradients)
        else:
            return False
        free = centring.standardised(vectors[:, : self.target.size], *centring.given(self.target, vectors))
        metric = Metric.diagonal(free.reshape(*trace.row.shape, -1).std(1).mean(0) + 1e-8)
        self.tuning = self.tuning._replace(metric=metric, centring=centring)
        return True

    def _learn(self, trace: Trace, *, settled: bool) -> None:
        skip = 0 if settled else trace.row.shape[1] // 3
        draws, gradients = trace.free[:, skip:], trace.gradient[:, skip:]
        if self.proposal and settled:
            links = self.proposal.draws.unbounded[trace.row]
            drift = learn_drift(trace.vector[..., : self.target.size], links, gradients)
            self.tuning = self.tuning._replace(drift=drift)
            draws = draws - links @ learn_drift(draws, links, gradients)
        metrics = [learn_metric(draws[..., b], gradients[..., b], low_rank=settled) for b in self.blocks]
        self.tuning = self.tuning._replace(metric=Metric.joined(metrics))

    def _advance(self, count: int, purpose: object, *, first: int = 0, adapting: bool = False) -> Trace:
        from meldapp.melding import nuts

        support = self.tilt.support if self.tilt else None
        name = digest(self.name, self.target.form, *(vars(support).values() if support else ()))
        program = _programs.pop(name, None) or nuts.compile_chunk(self.target, self.blocks, support)
        _programs[name] = program
        if len(_programs) > KEPT_PROGRAMS:
            del _programs[next(iter(_programs))]
        forced = bool(self.proposal and self.proposal.forced)
        tuning = self.tuning._replace(adapting=np.array(adapting), forced=np.array(forced))
        averaging = [nuts.start_averaging(steps) for steps in self.step_sizes]
        positions = list(self.positions)

        def move(chain: int, stop: int = count) -> Trace:
            traces = []
            for at in range(0, max(stop, 1), CHUNK):
                rng = self.context.rng(self.key, purpose, chain, first + at)
                offers = self.proposal and self.proposal.chunk(rng, chain, first + at)
                seed, length = rng.integers(2**32, size=2, dtype=np.uint32), min(CHUNK, stop - at)
                position = Position(*map(np.asarray, positions[chain]))
                position, state, trace = program(seed, position, averaging[chain], tuning, offers, length)
                positions[chain] = Position(*map(np.asarray, position))
                averaging[chain] = type(state)(*map(np.asarray, state))
                trace = Trace(*(np.asarray(array)[:length] for array in trace))
                light = trace._replace(free=trace.free[:, :0], gradient=trace.gradient[:, :0])
                traces.append(trace if adapting else light)
            return Trace(*map(np.concatenate, zip(*traces, strict=True)))

        move(0, 0)  # compiles once, before the threads all ask for it
        with ThreadPoolExecutor(min(CHAINS, os.cpu_count() or 1)) as threads:
            traces = list(threads.map(move, range(CHAINS)))
        self.positions = positions
        if adapting:
            self.step_sizes = np.exp([state.log_x_avg for state in averaging])
        return Trace(*map(np.stack, zip(*traces, strict=True)))

    def _state(self, trace: Trace) -> dict[str, np.ndarray]:
        last = np.array([position.vector for position in self.positions])
        tuned = {"step_sizes": self.step_sizes, "form": np.array(self.target.form), "last": last}
        tuned["shrinks"] = np.array(self.shrinks)
        return {**trace._asdict(), **self.tuning.metric._asdict(), **self.tuning.centring._asdict(), **tuned}

    def _restore(self, stored: dict[str, np.ndarray]) -> None:
        self._adopt(self.target.in_form(str(stored["form"])))
        metric = Metric(*(stored[field] for field in Metric._fields))
        centring = Centring(*(stored[field] for field in Centring._fields))
        self.tuning, self.step_sizes = (
            self.tuning._replace(metric=metric, centring=centring),
            stored["step_sizes"],
        )
        self.shrinks = int(stored["shrinks"])
        self.positions = [Position(vector, np.array(0), NO_LINK, np.array(0.0)) for vector in stored["last"]]
