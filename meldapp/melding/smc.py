"""The supplement's sequential importance resampling over the link, with Gilks and Berzuini's move step.

Particles start from the first submodel's posterior. The pool replaces its prior, and the other likelihoods
come in one at a time, each in as many tempered steps as it needs. Four populations run apart, so that their
disagreement shows as R-hat.
"""

from collections.abc import Sequence

import numpy as np
from scipy import optimize

from meldapp.melding.cloud import Cloud
from meldapp.melding.context import Context
from meldapp.melding.first_stage import FirstStage
from meldapp.melding.moments import kish, normalised, resampled, weighted_moments
from meldapp.melding.moves import CHAINS
from meldapp.melding.pooling import Pool
from meldapp.melding.reweighting import covering
from meldapp.melding.sketch import Sketch
from meldapp.melding.submodel import Table

KEPT = 0.5  # of the effective sample, at which particles are resampled and moved
MOST_STEPS, MOST_MOVES = 200, 12
UNMOVED = 0.1  # the share of particles that may remain copies


def obstacle(sketch: Sketch) -> str:
    if not sketch.links.is_common:
        return "its particles start from one submodel, and in a chain none need have the whole link"
    for part in sketch.parts:
        if not part.is_sketched:
            return f"it needs the likelihood of the link, which the fit of {part.submodel.name} cannot give"
    return ""


def particles(sketch: Sketch, pool: Pool, order: Sequence[int], ess: int, context: Context) -> FirstStage:
    cover = covering(sketch.weighing, pool, sketch.pools)
    everyone, first = tuple(range(len(order))), sketch.parts[order[0]]

    def factors(points: np.ndarray) -> np.ndarray:
        """Rows that sum to the log target: the start, the change of prior, and the other likelihoods."""
        at = sketch.at(points, exact=everyone)
        own, likelihoods = at.log_marginals[order[0]], at.sketched[list(order)]
        with np.errstate(invalid="ignore"):
            return np.fmax([own + likelihoods[0], cover(at.log_marginals) - own, *likelihoods[1:]], -np.inf)

    def tempered(logs: np.ndarray, progress: float) -> np.ndarray:
        powers = np.clip(1 + progress - np.arange(len(logs)), 0, 1)
        return powers[powers > 0] @ logs[powers > 0]

    def move(rng: np.random.Generator, points: np.ndarray, logs: np.ndarray, progress: float) -> None:
        """Independence Metropolis steps, in place. Some proposals come from the sketch, for far modes."""
        unmoved, support, wide = np.ones(len(points), dtype=bool), sketch.support, sketch.cloud
        for _ in range(MOST_MOVES):
            spread = support.unbounded(points + support.count * rng.uniform(-0.49, 0.49, points.shape))
            fitted = weighted_moments(spread, np.full(len(points), 1 / len(points)))
            proposal = Cloud(support, [fitted, *wide.components], np.append(0.8, 0.2 * wide.shares))
            offers, log_density = proposal.draw(rng, len(points))
            offered = factors(offers)
            with np.errstate(invalid="ignore"):
                gain = tempered(offered, progress) - log_density - tempered(logs, progress)
                accept = np.log(rng.random(len(points))) < gain + proposal.log_density(
                    support.bounded(spread)
                )
            points[accept], logs[:, accept], unmoved = offers[accept], offered[:, accept], unmoved & ~accept
            if unmoved.mean() < UNMOVED:
                return

    def population(rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        points = rng.choice(first.alone.link_draws, count)
        logs, progress = factors(points), 0.0

        def weights(goal: float) -> np.ndarray:
            with np.errstate(invalid="ignore"):
                return normalised(tempered(logs, goal) - tempered(logs, progress))

        for steps_left in reversed(range(MOST_STEPS)):
            context.report("Sequential Monte Carlo", progress / len(order))
            goal, nearest = float(len(order)), progress + 1e-9
            if steps_left and kish(weights(goal)) < KEPT * count:
                spare = lambda goal: kish(weights(goal)) - KEPT * count  # noqa: E731
                goal = optimize.brentq(spare, nearest, goal) if spare(nearest) > 0 else nearest
            rows = resampled(weights(goal), count, rng)
            points, logs, progress = points[rows], logs[:, rows], goal
            move(rng, points, logs, progress)
            if progress == len(order):
                break
        return points, logs.sum(0)

    def draw(count: int) -> tuple[Table, np.ndarray]:
        found = [population(context.rng("smc", chain), count // CHAINS) for chain in range(CHAINS)]
        points, log_target = (np.concatenate(arrays) for arrays in zip(*found, strict=True))
        return Table("sequential Monte Carlo", points, (), np.zeros((len(points), 0))), log_target

    costly = any(part.submodel.costly for part in sketch.parts)
    return FirstStage(sketch, (), draw, (1 if costly else 8) * ess, absorbed=everyone)
