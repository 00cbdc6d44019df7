"""Chooses where the link's draws come from. No later stage can make up for a region that they miss."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from meldapp.errors import MeldError
from meldapp.melding.context import Context
from meldapp.melding.moments import kish, normalised
from meldapp.melding.pooling import Pool
from meldapp.melding.sketch import Part, Sketch
from meldapp.melding.submodel import Table, can_condition, is_opinion
from meldapp.melding.tilt import Tilt
from meldapp.melding.verdict import MISSED

ENOUGH = 0.03  # effective draws for each draw of stage one
PILOT = 4_000


@dataclass(frozen=True, eq=False)
class FirstStage:
    sketch: Sketch
    index: int | None  # of the submodel; None for independent draws from the sketch's cloud
    reason: str
    tilt: Tilt | None = None

    @property
    def fixed(self) -> bool:
        return self.index is not None and self.sketch.parts[self.index].submodel.role == "draws"

    def draw(self, count: int, context: Context) -> tuple[Table, np.ndarray]:
        """The draws, and the log of the factor between their density and the submodel's posterior."""
        if self.index is None:
            points, log_density = self.sketch.cloud.draw(context.rng("first stage"), count)
            return Table("importance sampling", points, (), np.zeros((count, 0))), log_density
        part = self.sketch.parts[self.index]
        table = part.alone.table(count, self.tilt, f"Stage 1, {part.submodel.name}")
        return table, self.tilt(table.link) if self.tilt else np.zeros(len(table.link))


def choose(sketch: Sketch, pool: Pool, context: Context, first: int | None = None) -> FirstStage:
    """`first` forces a submodel into stage one."""
    parts = sketch.parts
    stuck = [m for m, p in enumerate(parts) if not can_condition(p.submodel) and not is_opinion(p.submodel)]
    if first is not None:
        options, why = [first], "as asked"
    elif stuck:
        # The others' likelihoods must be estimated, so a submodel with data has the better claim.
        options = [m for m in stuck if parts[m].submodel.has_data] or stuck
        why = "as it cannot be conditioned on the link"
    else:
        options = [m for m, part in enumerate(parts) if not part.exact]
        why = "as its own posterior covers the melded one best"

    pools = [pool] if stuck or first is not None else sketch.pools
    cover = {m: _efficiency(sketch, m, parts[m].alone.link_draws, pools) for m in options}
    best = max(options, key=cover.__getitem__, default=None)
    if best is not None and cover[best] >= ENOUGH:
        return FirstStage(sketch, best, f"{parts[best].submodel.name} goes first, {why}.")
    if not stuck and first is None:
        why = (
            "no submodel's own posterior covers every pool"
            if options
            else "the likelihood of the link is known"
        )
        return FirstStage(sketch, None, f"The link is first drawn by importance sampling, as {why}.")

    best = max([m for m in options if parts[m].submodel.role != "draws"] or options, key=cover.__getitem__)
    reason = f"{parts[best].submodel.name} goes first, {why}."
    if parts[best].submodel.role == "draws":
        return FirstStage(sketch, best, reason)
    reason += " Its own posterior misses much of the melded one, so it is widened."
    return FirstStage(sketch, best, reason, _tilt(sketch, best, pool, context))


def log_weights(sketch: Sketch, index: int, points: np.ndarray, pools: Sequence[Pool]) -> np.ndarray:
    """From one submodel's own posterior to the sketched melded one, a row for each pool."""
    at = sketch.at(points)
    with np.errstate(invalid="ignore"):
        weighing = at.weighing(at.sketched[index] + at.log_marginals[index])
    return np.array([weighing.log_weights(pool) for pool in pools])


def _efficiency(sketch: Sketch, index: int, draws: np.ndarray, pools: Sequence[Pool]) -> float:
    outside = ~sketch.reached_by(draws)
    if max(normalised(sketch.weighing.log_weights(pool))[outside].sum() for pool in pools) > MISSED:
        return 0.0
    draws = draws[:: 1 + len(draws) // PILOT]
    return min(map(kish, normalised(log_weights(sketch, index, draws, pools)))) / len(draws)


def _tilt(sketch: Sketch, index: int, pool: Pool, context: Context) -> Tilt:
    """Fitted where the sketch puts the posterior, then where the tilted draws do, until they agree."""
    part: Part = sketch.parts[index]
    points, weights = sketch.points, normalised(sketch.weighing.log_weights(pool))
    if not weights.any():
        raise MeldError("No value of the link suits every submodel. Check that they use the same units.")
    ratio = log_weights(sketch, index, points, [pool])[0]
    for _ in range(3):
        tilt = Tilt.fitted(sketch.support, points, weights, ratio, part.alone.link_draws)
        points = part.alone.table(PILOT, tilt, f"Widening {part.submodel.name}").link
        ratio = log_weights(sketch, index, points, [pool])[0]
        if kish(normalised(ratio - tilt(points))) > 0.2 * len(points) or np.isfinite(ratio).sum() < 100:
            break
        weights = normalised((ratio - tilt(points)) / 2)
    return tilt
