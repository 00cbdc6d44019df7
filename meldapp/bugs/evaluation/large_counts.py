"""Latent counts that are probably large enough to be sampled as real numbers.

Single steps take thousands of sweeps to move a population of a thousand, while NUTS moves it with its rates.
The guess is checked against the draws: see `BugsTarget`.
"""

from collections.abc import Mapping

import numpy as np

from meldapp.bugs.compiler.model import Model
from meldapp.bugs.compiler.terms import Apply, Term, gathers
from meldapp.bugs.distributions.univariate import EXTENDABLE
from meldapp.bugs.numerics.functions import NEED_WHOLE_NUMBERS, Lookup

LARGE = 100  # the median of the observations that depend on the count
KNEE = 0.1  # of a typical count


def large_counts(model: Model, link: np.ndarray) -> dict[int, float]:
    """Element → a value to start it from. Nothing that the link depends on is among them."""
    candidates = model.stochastic & ~model.observed & ~model.graph.ancestors(model.mask([link]))
    candidates &= model.graph.ancestors(model.evidence)
    relations = [relation for relation in model.select(candidates) if relation.family in EXTENDABLE]
    found: dict[int, float] = {}
    for name in dict.fromkeys(relation.name for relation in relations):
        own = model.mask(r.targets for r in relations if r.name == name and not (r.truncation or r.censoring))
        seen = model.values[model.graph.descendants(own, model.observed) & model.observed]
        if seen.size and (typical := float(np.median(seen))) >= LARGE and not _must_be_whole(model, own):
            found |= dict.fromkeys(np.flatnonzero(own).tolist(), typical)
    return found


def knees(model: Model, large: Mapping[int, float]) -> dict[str, float]:
    """The nodes that these counts are drawn from, and the size above which each gets a linear coordinate.

    The data pin down a sum of populations, which is a sharp bend on the log scale. Rates stay below the knee.
    """
    found: dict[str, float] = {}
    counts = model.mask([np.array(list(large), dtype=int)])
    for relation in (r for r in model.select(counts) if r.family in ("dbin", "dpois")):
        read = model.mask(gather.elements for gather in gathers(relation.arguments[-1]))
        parents = model.graph.ancestors(read, model.stochastic) & model.stochastic & ~counts
        knee = KNEE * large[int(relation.targets[0])]
        found |= {parent.name: knee for parent in model.select(parents)}
    return found


def _must_be_whole(model: Model, counts: np.ndarray) -> bool:
    marked = model.graph.descendants(counts, model.stochastic & ~counts) & (counts | ~model.stochastic)

    def reads(*terms: Term) -> bool:
        return any(marked[gather.elements].any() for gather in gathers(*terms))

    def breaks(term: Term) -> bool:
        if not isinstance(term, Apply):
            return False
        index = term.arguments[:1] if isinstance(term.function, Lookup) else ()
        needs = term.arguments if term.function in NEED_WHOLE_NUMBERS else index
        return reads(*needs) or any(map(breaks, term.arguments))

    return any(
        reads(*r.terms) if r.family in ("dmulti", "dinterval") else any(map(breaks, r.terms))
        for r in model.relations
    )
