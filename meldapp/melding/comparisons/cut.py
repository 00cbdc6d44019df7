"""The cut posterior: pₖ(φ, ψₖ | yₖ) ∏ pₘ(ψₘ | φ, yₘ). One submodel gives the link, without feedback.

A chain that is handed a new link at every step never catches up with it, and converges to something else
(Plummer 2015). So a small submodel's parameters are drawn afresh at each link, and a large one's chain stays
at each link until it has forgotten the one before.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from meldapp.melding.context import Context
from meldapp.melding.engines.arrays import CHAINS, Candidates, Trace
from meldapp.melding.engines.proposals import Schedule
from meldapp.melding.engines.smc import Stalled
from meldapp.melding.model.submodel import Table
from meldapp.melding.moments import normal_scores, resampled
from meldapp.melding.results.posterior import Posterior
from meldapp.melding.results.sample import Sample, Stage
from meldapp.melding.samplers.budget import draws_wanted
from meldapp.melding.samplers.multistage import by_importance, chains_given
from meldapp.melding.samplers.neighbours import matched
from meldapp.melding.samplers.part import MeldedModel, Part

STAYS = (8, 24, 100)  # iterations at each link, tried in turn
MEMORY = 0.03  # correlation with the draw at the link before, beyond noise
IMPOSSIBLE = "{} finds some draws of the link impossible. Cut the other way, or meld."


def cut_posterior(model: MeldedModel, source: int) -> Posterior:
    parts, links, context = model.parts, model.links, model.context
    own, count = parts[source].own.fit(), draws_wanted(max(2 * model.ess, 2_000), model.ess)
    table, rows = own.sample.stages[0].table, resampled(own.weights, count, context.rng("cut"))
    link, stages = np.zeros((count, links.size)), []
    link[:, links.views[source]] = table.link[rows]
    for m, known in links.outwards(source)[1:]:
        part = parts[m]
        stage = _given(part, [part.view.index(k) for k in known], link[:, known], context.within(m))
        stages.append(stage)
        fresh = [k for k in part.view if k not in known]
        link[:, fresh] = stage.table.link[stage.rows][:, [part.view.index(k) for k in fresh]]
    first = replace(
        table,
        link=link,
        values=table.values[rows],
        chains=table.chains if table.chains and count % table.chains == 0 else 0,
        divergences=-(-table.divergences * count // len(table.link)),
        statistics={name: values[rows] for name, values in table.statistics.items()},
    )
    start = Stage(parts[source].submodel.name, first, np.arange(count), len(np.unique(rows)))
    return Posterior.unweighted(Sample(model.link, (start, *stages)))


def _given(part: Part, given: list[int], link: np.ndarray, context: Context) -> Stage:
    submodel, count, rng = part.submodel, len(link), context.rng("cut")
    target, support, weights = submodel.target(given), part.marginal.support[given], np.full(count, 1 / count)

    def drawn_for_each(table: Table) -> Stage:
        return Stage(submodel.name, table, np.arange(count), count, "weights")

    if len(given) == len(part.view) and not submodel.parameters:
        return drawn_for_each(Table("nothing to draw", link, (), link[:, :0]))
    if not target:
        table = replace(
            part.own.draws(max(len(part.own.fit().weights), 4 * count))[0], method="matched draws"
        )
        rows, matching = matched(
            support.unbounded(link), weights, support.unbounded(table.link[:, given]), table.values, rng
        )
        return Stage(submodel.name, table, rows, count, "matched", matching)
    if not target.size + target.counts:
        whole, values = target.values(rng, link)
        return drawn_for_each(Table("forward draws", whole, submodel.parameters, values))
    if part.own.profile.is_small and target.for_particles():
        if not support.contains(link).all():
            weights = support.contains(link) / count
        with suppress(Stalled):
            table, log_joint = by_importance(part, link, weights + 1e-300, rng, given)
            if not table.flaw:
                return drawn_for_each(
                    replace(table, flaw=IMPOSSIBLE.format(submodel.name) * bool(np.isinf(log_joint).any()))
                )
    order = rng.permutation(count)  # so that the link before says nothing of this one
    table = _by_chain(part, given, link[order], context)
    # Its rows are permuted, so its lineage counts as a matched stage's does.
    return Stage(submodel.name, table, np.argsort(order), count, "matched")


def _by_chain(part: Part, given: list[int], link: np.ndarray, context: Context) -> Table:
    submodel, count = part.submodel, len(link)
    chains = chains_given(submodel, given, f"The cut, {submodel.name}", context)
    draws = Candidates(link, np.arange(count), part.marginal.support[given].unbounded(link), np.zeros(count))
    for stay in STAYS:
        trace = chains.following(Schedule(draws, np.full(count, 1 / count), stay), stay * count // CHAINS)
        trace = Trace(*(array[:, stay - 1 :: stay] for array in trace))
        table = chains.table(trace, f"NUTS, {stay} steps at each link", submodel.parameters)
        if (trace.row.ravel() != draws.row).any():
            flaw = IMPOSSIBLE.format(submodel.name)
            continue
        scores = normal_scores(
            trace.vector.reshape(count, -1)[:, : chains.target.size + chains.target.counts]
        )
        if abs((scores[1:] * scores[:-1]).mean(0)).max() < MEMORY + 3.5 / np.sqrt(count):
            return table
        flaw = f"the parameters of {submodel.name} mix too slowly to follow the link. Use the melded result."
    return replace(table, flaw=flaw)
