"""The ways in which stage one can draw the whole link. No later stage can make up for what it misses."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from meldapp.errors import MeldError
from meldapp.melding import cloud
from meldapp.melding.alone import Alone, independent_draws
from meldapp.melding.chains import Chains
from meldapp.melding.context import Context, digest
from meldapp.melding.joined import FreeLink, Joined, Member
from meldapp.melding.moments import kish, normalised, resampled, robust_moments
from meldapp.melding.moves import CHAINS
from meldapp.melding.pooling import Pool
from meldapp.melding.sketch import Sketch
from meldapp.melding.submodel import Table, can_condition, is_opinion
from meldapp.melding.tilt import Bowl, Curves, Tilt

PILOT = 4_000
LONGEST_BOWL = 12
CURVE_NODES, CURVE_REACH = 401, 12  # sd

# A number of draws → the draws, and the log of the factor between their density and the members' posteriors
Draw = Callable[[int], tuple[Table, np.ndarray]]
Tilted = Callable[[int, Tilt | None], Table]


@dataclass(frozen=True, eq=False)
class FirstStage:
    sketch: Sketch
    members: tuple[int, ...]  # the submodels whose densities are in its target
    draw: Draw
    count: int  # of draws to begin with
    reason: str = ""
    absorbed: tuple[int, ...] = ()  # submodels whose likelihoods it has allowed for: they need no chain

    @property
    def name(self) -> str:
        return " + ".join(self.sketch.parts[m].submodel.name for m in self.members) or "The link"

    def because(self, reason: str) -> "FirstStage":
        return replace(self, reason=reason)


def own_posteriors(sketch: Sketch, members: Sequence[int]) -> FirstStage:
    """One submodel, or several that share nothing and so are drawn side by side."""
    parts = [sketch.parts[m] for m in members]
    order = np.argsort(np.concatenate([part.view for part in parts]))

    def draw(count: int) -> tuple[Table, np.ndarray]:
        tables, log_factors = zip(*(_own_draws(part.alone, count) for part in parts), strict=True)
        table = Table.beside(tables)
        return replace(table, link=table.link[:, order]), np.sum(log_factors, axis=0)

    count = max(2 * part.alone.ess if part.exact else len(part.alone.posterior.weights) for part in parts)
    return FirstStage(sketch, tuple(members), draw, count)


def from_cloud(sketch: Sketch, pool: Pool, ess: int, context: Context) -> FirstStage:
    proposal, costly = sketch.cloud, [m for m, part in enumerate(sketch.parts) if part.submodel.costly]
    if costly:  # the sketch took their likelihoods for normal, so it is checked

        def log_target(points: np.ndarray) -> np.ndarray:
            context.report("Weighing the draws", 0)
            return sketch.at(points, exact=costly).weighing().log_weights(pool)[None]

        points, log_density = proposal.draw(rng := context.rng("costly"), 200)
        if kish(normalised(log_target(points)[0] - log_density)) < 50:
            proposal = cloud.adapt(log_target, proposal.components[:1], sketch.support, rng)

    def draw(count: int) -> tuple[Table, np.ndarray]:
        points, log_density = proposal.draw(context.rng("first stage"), count)
        return Table("importance sampling", points, (), np.zeros((count, 0))), log_density

    each = 2 if costly else independent_draws([part.submodel for part in sketch.parts])
    return FirstStage(sketch, (), draw, each * ess)


def widened(sketch: Sketch, index: int, pool: Pool) -> FirstStage:
    """One submodel, tilted towards the melded posterior. Those with a smaller link count as units."""
    own = sketch.parts[index].alone
    sample = partial(own.table, label=f"Stage 1, {own.submodel.name}")
    units = tuple(m for m, part in enumerate(sketch.parts) if len(part.view) < sketch.links.size)
    tilt = _towards_melded(sketch, (index,), pool, sample, _unit_terms(sketch, units, pool))
    absorbed = tuple(m for m in units if sketch.parts[m].is_sketched)
    return FirstStage(sketch, (index,), _drawing(sample, tilt), 2 * own.ess, absorbed=absorbed)


def rooted(sketch: Sketch, index: int, pool: Pool) -> FirstStage:
    """The paper's default factorisation: the submodel's prior gives way to p_pool^(1/M)."""
    own, links = sketch.parts[index].alone, sketch.links

    def log_ratio(points: np.ndarray) -> np.ndarray:
        logs = sketch.at(points).log_marginals
        with np.errstate(invalid="ignore"):
            return links.log_pooled(pool, logs) / len(links.views) - logs[index]

    sample = partial(own.table, label=f"Stage 1, {own.submodel.name}")
    weights = np.ones(len(own.link_draws))
    tilt = _fitted(sketch, log_ratio, own.link_draws, weights, own.link_draws, sample, ())
    return FirstStage(sketch, (index,), _drawing(sample, tilt), 2 * own.ess)


def single_stage(sketch: Sketch, pool: Pool, ess: int, context: Context, *, gibbs: bool) -> FirstStage:
    """All submodels at once: NUTS on everything, or on the link and each submodel's parameters in turn."""
    parts, plan = sketch.parts, joining(sketch, gibbs=gibbs)
    members = [member for _, member in plan]
    made = {k for member in members for k in member.view if k not in member.given}
    if free := tuple(k for k in range(sketch.links.size) if k not in made):
        starts = sketch.points[resampled(sketch.weights(pool), 100, context.rng("starts"))]
        members.insert(0, Member(FreeLink(sketch.support[free], starts[:, free]), free, ()))
    name = digest(gibbs, [(parts[m].submodel.fingerprint, member.view) for m, member in plan])
    name = digest(name, *vars(sketch.support).values())
    names = tuple(parameter for m, _ in plan for parameter in parts[m].submodel.parameters)
    method = "Metropolis within Gibbs" if gibbs else "NUTS on the melded density"

    def sample(count: int, tilt: Tilt | None) -> Table:
        options = {"blocks": lambda target: target.blocks} if gibbs else {}
        chains = Chains(Joined(members), name, method, context.within(pool), tilt, **options)
        return chains.table(chains.alone(count // CHAINS), method, names)

    chosen = tuple(m for m, _ in plan)
    rest = [m for m, part in enumerate(parts) if m not in chosen and len(part.view) < sketch.links.size]
    tilt = _towards_melded(sketch, chosen, pool, sample, _unit_terms(sketch, rest, pool))
    return FirstStage(sketch, chosen, _drawing(sample, tilt), 2 * ess)


def joining(sketch: Sketch, *, gibbs: bool) -> list[tuple[int, Member]]:
    """The submodels in the order in which they pass the link on. Raises if they cannot be joined."""

    def rank(m: int) -> int:
        # A link with parents mixes best in the coordinates that its own submodel gives it.
        submodel = sketch.parts[m].submodel
        return 0 if not can_condition(submodel) else 1 if submodel.role == "stochastic" and not gibbs else 2

    plan: list[tuple[int, Member]] = []
    made: dict[int, str] = {}
    for m in sorted(range(len(sketch.parts)), key=rank):
        submodel, view = sketch.parts[m].submodel, sketch.parts[m].view
        if submodel.role == "draws":
            raise MeldError(f"{submodel.name} is known only through draws, so it has no density to evaluate")
        if is_opinion(submodel):
            continue
        given = tuple(k for k in view if k in made or (rank(m) == 2 and not sketch.support.count[k]))
        if not (target := submodel.target([view.index(k) for k in given])):
            raise MeldError(
                f"the link is a function of other nodes in both {made[given[0]]} and {submodel.name}, so no "
                "move can keep the two equal"
            )
        plan.append((m, Member(target, view, given)))
        made |= dict.fromkeys(set(view) - set(given), submodel.name)
    if any(count and k not in made for k, count in enumerate(sketch.support.count)):
        raise MeldError("the link is a count on which there are only opinions")
    return plan


def _own_draws(own: Alone, count: int) -> tuple[Table, np.ndarray]:
    if own.is_weighted:
        return own.weighted_table(count)
    table = own.table(count, label=f"Stage 1, {own.submodel.name}")
    return table, np.zeros(len(table.link))


def _drawing(sample: Tilted, tilt: Tilt) -> Draw:
    def draw(count: int) -> tuple[Table, np.ndarray]:
        table = sample(count, tilt)
        return table, tilt(table.link)

    return draw


def _unit_terms(sketch: Sketch, units: Sequence[int], pool: Pool) -> tuple[Bowl | Curves, ...]:
    """Each unit's likelihood, times its share in the pool, as a function of its own few components."""
    powers = sketch.links.powers(pool) * (not sketch.links.mixes(pool))
    bowls, curves = [], []
    for m in (m for m in units if sketch.parts[m].is_sketched):
        part = sketch.parts[m]
        support = sketch.support[part.view]
        u = support.unbounded(part.alone.link_draws[:: 1 + len(part.alone.link_draws) // PILOT])
        if len(part.view) == 1:
            centre, variance = robust_moments(u)
            u = centre + np.sqrt(variance) * np.linspace(-CURVE_REACH, CURVE_REACH, CURVE_NODES)[:, None]
        points = support.rounded(support.bounded(u))
        logs = part.sketched(points) + (powers[m] * part.marginal.log_density(points) if powers[m] else 0)
        if len(part.view) == 1:
            curves.append((part.view[0], u[:, 0], logs))
        else:
            bowls.append(Bowl.fitted(part.view, u, np.ones(len(u)), logs, u))
    return (*bowls, *([Curves.through(*map(np.array, zip(*curves, strict=True)))] if curves else []))


def _towards_melded(
    sketch: Sketch, members: tuple[int, ...], pool: Pool, sample: Tilted, terms: tuple[Bowl | Curves, ...]
) -> Tilt:
    if not sketch.is_usable or sketch.links.size > LONGEST_BOWL:
        return Tilt(sketch.support, terms)

    def log_ratio(points: np.ndarray) -> np.ndarray:
        return sketch.at(points).weighing(drawn_from=members).log_weights(pool)

    alone = len(members) == 1 and len((first := sketch.parts[members[0]]).view) == sketch.links.size
    weights = sketch.weights(pool)
    origin = first.seed_draws if alone else sketch.points[weights > 1e-3 * weights.mean()]
    return _fitted(sketch, log_ratio, sketch.points, weights, origin, sample, terms)


def _fitted(
    sketch: Sketch,
    log_ratio: Callable[[np.ndarray], np.ndarray],
    points: np.ndarray,
    weights: np.ndarray,
    origin: np.ndarray,
    sample: Tilted,
    terms: tuple[Bowl | Curves, ...],
) -> Tilt:
    """Adds a bowl to `terms`: fitted at the weighted points, then at the tilted draws, until they agree."""
    support, base = sketch.support, Tilt(sketch.support, terms)
    ratio, home = log_ratio(points), support.unbounded(origin)
    for _ in range(3):
        bowl = Bowl.fitted(
            range(sketch.links.size), support.unbounded(points), weights, ratio - base(points), home
        )
        tilt = Tilt(support, (*terms, bowl))
        ratio = log_ratio(points := sample(PILOT // 2, tilt).link)
        if kish(normalised(ratio - tilt(points))) > 0.2 * len(points) or np.isfinite(ratio).sum() < 100:
            break
        weights = normalised((ratio - tilt(points)) / 2)
    return tilt
