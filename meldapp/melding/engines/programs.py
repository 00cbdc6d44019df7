"""Compiled inner loops, kept by name. XLA compiles on a thread of its own, while the run does other work."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np

from meldapp.melding.context import digest
from meldapp.melding.engines.arrays import CHUNK, JUMPS, Candidates, Position, Tuning
from meldapp.melding.model.link_factor import LinkFactor
from meldapp.melding.model.submodel import ChainTarget

KEPT = 16

_compiler = ThreadPoolExecutor(1)
_programs: dict[str, Future] = {}


def program(
    name: str,
    target: ChainTarget,
    blocks: Sequence[slice],
    factor: LinkFactor | None,
    depth: int,
    tuning: Tuning,
) -> "Future[Callable[..., Any]]":
    """Of `nuts.compile_chunk`. `name` identifies the target. Only the shapes in `tuning` matter."""

    def compiled() -> Callable[..., Any]:
        from meldapp.melding.engines import nuts

        chunk = nuts.compile_chunk(target, blocks, factor, depth)
        given, turns = len(tuning.drift), (CHUNK, JUMPS)
        vector, links = np.zeros(target.size + target.counts + given), np.zeros((*turns, given))
        position = Position(vector, np.array(0), np.zeros(given), np.array(0.0))
        offers = Candidates(links, np.zeros(turns, dtype=int), links, np.zeros(turns)) if given else None
        chunk(np.zeros(2, np.uint32), position, nuts.start_averaging(np.ones(len(blocks))), tuning, offers, 0)
        return chunk

    compiled_in = (factor.name, *vars(factor.support).values()) if factor else ()
    key = digest(name, target.form, depth, *compiled_in)
    known = _programs.pop(key, None)
    _programs[key] = (
        known if known and not (known.done() and known.exception()) else _compiler.submit(compiled)
    )
    if len(_programs) > KEPT:
        del _programs[next(iter(_programs))]
    return _programs[key]
