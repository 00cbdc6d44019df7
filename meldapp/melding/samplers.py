"""Which sampler to use, and in which order. Each submodel's own fit is the pilot run."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from meldapp.errors import MeldError
from meldapp.melding import first_stage, smc
from meldapp.melding.context import Context
from meldapp.melding.first_stage import PILOT, FirstStage
from meldapp.melding.moments import kish, normalised
from meldapp.melding.pooling import Pool
from meldapp.melding.sketch import Sketch
from meldapp.melding.submodel import can_condition, is_opinion
from meldapp.melding.verdict import MISSED

METHODS = {
    "auto": "Chosen by the run",
    "multistage": "Multi-stage",
    "gibbs": "Metropolis within Gibbs",
    "joint": "Joint NUTS",
    "smc": "Sequential Monte Carlo",
}
FACTORISATIONS = {"own": "Its own prior", "root": "The M-th root of the pool"}
TAKEN_BY = {"order": ("auto", "multistage", "smc"), "factorisation": ("auto", "multistage")}
ENOUGH = 0.03  # effective draws for each draw of stage one


@dataclass(frozen=True)
class Sampler:
    method: str = "auto"
    order: tuple[int, ...] = ()  # the submodels that go first; the rest follow as listed
    factorisation: str = "own"  # stage one's share of the pooled prior

    def __post_init__(self) -> None:
        for noun, value, known in (
            ("method", self.method, METHODS),
            ("factorisation", self.factorisation, FACTORISATIONS),
        ):
            if value not in known:
                raise MeldError(f"There is no {noun} '{value}'. Choose one of {', '.join(known)}.")
        if self.order and not takes(self.method, "order"):
            raise MeldError(f"{self.method} has one stage, so it takes no order. Leave the order out.")
        if self.factorisation != "own" and not takes(self.method, "factorisation"):
            raise MeldError(f"{self.method} does not factorise the pool. Use multistage, or leave that out.")

    def sorted(self, submodels: Sequence[int]) -> list[int]:
        return sorted(submodels, key=lambda m: (*self.order, m).index(m))


AUTO = Sampler()


def takes(method: str, option: str) -> bool:
    return method in TAKEN_BY.get(option, METHODS)


def plan(sketch: Sketch, pool: Pool, sampler: Sampler, ess: int, context: Context) -> FirstStage:
    """Stage one. For the single-stage samplers, little else is left to do."""
    if not sketch.is_usable and not sketch.weights(pool).any() and sketch.has_shape:
        raise MeldError("No value of the link suits every submodel. Check that they use the same units.")
    if sampler == AUTO and (name := _uninformed(sketch)) and not obstacle(sketch, "joint"):
        return first_stage.single_stage(sketch, pool, ess, context, gibbs=False).because(
            f"Joint NUTS, as {name} alone mixes too slowly to show where it would take the link."
        )
    if sampler.method in ("auto", "multistage"):
        return _staged(sketch, pool, sampler, ess, context)
    if problem := obstacle(sketch, sampler.method):
        raise MeldError(f"The method {sampler.method} does not apply: {problem}. Use auto or multistage.")
    reason = f"{METHODS[sampler.method]}, as asked."
    if sampler.method == "smc":
        return smc.particles(sketch, pool, sampler.sorted(range(len(sketch.parts))), ess, context).because(
            reason
        )
    return first_stage.single_stage(sketch, pool, ess, context, gibbs=sampler.method == "gibbs").because(
        reason
    )


def obstacle(sketch: Sketch, method: str) -> str:
    if method == "smc":
        return smc.obstacle(sketch)
    try:
        first_stage.joining(sketch, gibbs=method == "gibbs")
    except MeldError as error:
        return str(error)
    return ""


def _uninformed(sketch: Sketch) -> str:
    """A submodel whose own fit failed, though NUTS can move all of it. Stages would then have no guide."""
    for part in (part for part in sketch.parts if part.has_density and not part.is_sketched):
        if (target := part.submodel.target()) and not target.counts:
            return part.submodel.name
    return ""


def _staged(sketch: Sketch, pool: Pool, sampler: Sampler, ess: int, context: Context) -> FirstStage:
    parts, size = sketch.parts, sketch.links.size
    whole = [m for m, part in enumerate(parts) if len(part.view) == size]
    stuck = [m for m in whole if not can_condition(s := parts[m].submodel) and not is_opinion(s)]
    if sampler.order:
        options, why = [sampler.order[:1]], "as asked"
        if sampler.order[0] not in whole:
            name = parts[sampler.order[0]].submodel.name
            raise MeldError(f"{name} has only part of the link, so it cannot go first. Leave the order out.")
    elif stuck:
        # The others' likelihoods must be estimated, so a submodel with data has the better claim.
        options = [(m,) for m in [m for m in stuck if parts[m].submodel.has_data] or stuck]
        why = "as it cannot be conditioned on the link"
    else:
        options = [(m,) for m in whole if sampler.factorisation == "root" or not parts[m].exact]
        options = [
            each for each in (*options, _leaves(sketch)) if each and all(_is_fit(sketch, m) for m in each)
        ]
        why = "as its own posterior covers the melded one best"
    bound = bool(sampler.order or stuck)
    cover = {each: _efficiency(sketch, each, [pool] if bound else sketch.pools) for each in options}
    best = max(options, key=cover.__getitem__, default=())
    names = " and ".join(parts[m].submodel.name for m in best)

    if sampler.factorisation == "root":
        if len(best) != 1 or parts[best[0]].submodel.role == "draws" or not sketch.links.is_common:
            raise MeldError(
                "The root of the pool needs one common link, and a model in stage one. Use 'own'."
            )
        reason = f"Multi-stage: {names} goes first, {why}, under the M-th root of the pool."
        return first_stage.rooted(sketch, best[0], pool).because(reason)
    if best and cover[best] >= ENOUGH:
        how = f"goes first, {why}" if len(best) == 1 else "go first, side by side, as they share nothing"
        return first_stage.own_posteriors(sketch, best).because(f"Multi-stage: {names} {how}.")
    if bound:
        models = [m for (m,) in options if parts[m].submodel.role != "draws"]
        if not models:
            return first_stage.own_posteriors(sketch, best).because(
                f"Multi-stage: {names} goes first, {why}."
            )
        index = max(models, key=lambda m: cover[m,])
        return first_stage.widened(sketch, index, pool).because(
            f"Multi-stage: {parts[index].submodel.name} goes first, {why}. Its own posterior misses much of "
            "the melded one, so it is widened."
        )
    return _without_cover(sketch, pool, sampler, ess, context, whole)


def _without_cover(
    sketch: Sketch, pool: Pool, sampler: Sampler, ess: int, context: Context, whole: list[int]
) -> FirstStage:
    parts = sketch.parts
    centres = [m for m in whole if not is_opinion(s := parts[m].submodel) and s.role != "draws"]
    if not sketch.links.is_common and len(centres) == 1 and not sketch.is_usable:
        name = parts[centres[0]].submodel.name
        return first_stage.widened(sketch, centres[0], pool).because(
            f"Two stages: the other submodels are fitted apart, and then joined under {name}."
        )
    if sampler.method == "auto" and not sketch.is_whole and not obstacle(sketch, "joint"):
        return first_stage.single_stage(sketch, pool, ess, context, gibbs=False).because(
            "Joint NUTS, as no submodel's own posterior is known to cover the melded one."
        )
    why = (
        "the likelihood of the link is known"
        if all(part.exact for part in parts)
        else "no submodel's own posterior covers every pool"
    )
    reason = f"Multi-stage: the link is first drawn by importance sampling, as {why}."
    return first_stage.from_cloud(sketch, pool, ess, context).because(reason)


def _is_fit(sketch: Sketch, m: int) -> bool:
    part = sketch.parts[m]
    return part.submodel.role != "draws" and not part.submodel.costly and (part.exact or part.alone.is_sound)


def _leaves(sketch: Sketch) -> tuple[int, ...]:
    """Submodels that share nothing with each other and have the whole link between them, if there are any."""
    parts, chosen, seen = sketch.parts, [], set[int]()
    for m in sorted(range(len(parts)), key=lambda m: (parts[m].exact, len(parts[m].view))):
        view = parts[m].view
        if len(view) < sketch.links.size and seen.isdisjoint(view) and not is_opinion(parts[m].submodel):
            chosen.append(m)
            seen.update(view)
    enough = len(seen) == sketch.links.size and all(part.has_density for part in parts)
    return tuple(sorted(chosen)) if enough else ()


def _efficiency(sketch: Sketch, members: tuple[int, ...], pools: Sequence[Pool]) -> float:
    if not sketch.is_usable and not sketch.links.is_common:
        return 0.0
    parts, rng = [sketch.parts[m] for m in members], np.random.default_rng(0)
    draws = np.zeros((max(len(part.alone.link_draws) for part in parts), sketch.links.size))
    for part in parts:
        draws[:, part.view] = np.resize(rng.permutation(part.alone.link_draws), (len(draws), len(part.view)))
    outside = ~sketch.reached_by(draws)
    if max(sketch.weights(pool)[outside].sum() for pool in pools) > MISSED:
        return 0.0
    weighing = sketch.at(draws[:PILOT]).weighing(drawn_from=members)
    return min(kish(normalised(weighing.log_weights(pool))) for pool in pools) / len(draws[:PILOT])
