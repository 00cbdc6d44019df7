"""Compiled inner loops, kept by name. They are built on other threads, while the run does other work."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from meldapp.melding.context import digest
from meldapp.melding.engines.arrays import CHUNK, JUMPS, Candidates, Position, Tuning
from meldapp.melding.model.link_factor import LinkFactor
from meldapp.melding.model.submodel import ChainTarget

KEPT = 16


class Program(NamedTuple):
    traced: Future  # until then Python is busy, and afterwards only XLA is
    compiled: "Future[Callable[..., Any]]"


_tracer, _compiler = ThreadPoolExecutor(1), ThreadPoolExecutor(2)
_programs: dict[str, Program] = {}


def program(
    name: str,
    target: ChainTarget,
    blocks: Sequence[slice],
    factor: LinkFactor | None,
    depth: int,
    tuning: Tuning,
) -> Program:
    """Of `nuts.chunk_of`. `name` identifies the target. Only the shapes in `tuning` matter."""

    def trace() -> Callable[[], Any]:
        from meldapp.melding.engines import nuts, xla

        given, turns = len(tuning.drift), (CHUNK, JUMPS)
        vector, links = np.zeros(target.size + target.counts + given), np.zeros((*turns, given))
        position = Position(vector, np.array(0), np.zeros(given), np.array(0.0))
        offers = Candidates(links, np.zeros(turns, dtype=int), links, np.zeros(turns)) if given else None
        seed, averaging = np.zeros(2, np.uint32), nuts.start_averaging(np.ones(len(blocks)))
        return xla.traced(
            nuts.chunk_of(target, blocks, factor, depth), seed, position, averaging, tuning, offers, 0
        )

    compiled_in = (factor.name, *vars(factor.support).values()) if factor else ()
    known = _programs.pop(key := digest(name, target.form, depth, *compiled_in), None)
    if not known or (known.compiled.done() and known.compiled.exception()):
        traced = _tracer.submit(trace)
        known = Program(traced, _compiler.submit(lambda: traced.result()()))
    _programs[key] = known
    if len(_programs) > KEPT:
        del _programs[next(iter(_programs))]
    return known
