"""The cut posterior: p_k(φ, ψ_k | y_k) ∏ p_m(ψ_m | φ, y_m). One submodel gives the link, without feedback.

A chain that is handed a new link at every step never catches up with it, and converges to something else
(Plummer 2015). So each link stays until the chain has forgotten the one before.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from meldapp.melding.alone import draws_wanted
from meldapp.melding.chains import Chains
from meldapp.melding.context import Context, digest
from meldapp.melding.links import Links
from meldapp.melding.moments import normal_scores, resampled
from meldapp.melding.moves import CHAINS, Candidates, Trace
from meldapp.melding.neighbours import nearest_rows
from meldapp.melding.part import Part
from meldapp.melding.posterior import Posterior
from meldapp.melding.proposals import Procession
from meldapp.melding.sample import Sample, Stage
from meldapp.melding.submodel import Table, Target

STAYS = (8, 24, 100)  # iterations at each link, tried in turn
MEMORY = 0.03  # correlation with the draw at the link before, beyond noise


def cut_posterior(
    parts: Sequence[Part], links: Links, source: int, names: tuple[str, ...], ess: int, context: Context
) -> Posterior:
    own, count = parts[source].alone.posterior, draws_wanted(1.6 * ess, ess, 0)
    table, rows = own.sample.stages[0].table, resampled(own.weights, count, context.rng("cut"))
    link, stages = np.zeros((count, links.size)), []
    link[:, links.views[source]] = table.link[rows]
    for m, known in links.outwards(source)[1:]:
        part = parts[m]
        stages.append(
            stage := _given(part, [part.view.index(k) for k in known], link[:, known], context.within(m))
        )
        fresh = [k for k in part.view if k not in known]
        link[:, fresh] = stage.table.link[stage.rows][:, [part.view.index(k) for k in fresh]]
    divergences = -(-table.divergences * count // len(table.link))
    chains = table.chains if table.chains and count % table.chains == 0 else 0
    first = replace(table, link=link, values=table.values[rows], chains=chains, divergences=divergences)
    start = Stage(parts[source].submodel.name, first, np.arange(count), len(np.unique(rows)))
    return Posterior.unweighted(Sample(names, (start, *stages)))


def _given(part: Part, given: list[int], link: np.ndarray, context: Context) -> Stage:
    submodel, count, rng = part.submodel, len(link), context.rng("cut")
    target, support = submodel.target(given), part.marginal.support[given]
    if len(given) == len(part.view) and not submodel.parameters:
        table = Table("nothing to draw", link, (), link[:, :0])
        return Stage(submodel.name, table, np.arange(count), count, "weights")
    if not target:
        table = replace(part.alone.table(draws_wanted(10 * count, count, 0)), method="matched draws")
        here, there = support.unbounded(link), support.unbounded(table.link[:, given])
        matches, gaps = nearest_rows(here, np.full(count, 1 / count), there, rng)
        return Stage(submodel.name, table, matches, count, "matched", gaps)
    if not target.size + target.counts:
        whole, values = target.values(rng, link)
        table = Table("forward draws", whole, submodel.parameters, values)
        return Stage(submodel.name, table, np.arange(count), count, "weights")
    order = rng.permutation(count)  # so that the link before says nothing of this one
    table = _procession(part, target, given, link[order], context)
    return Stage(submodel.name, table, np.argsort(order), count, "matched")


def _procession(part: Part, target: Target, given: list[int], link: np.ndarray, context: Context) -> Table:
    submodel, count = part.submodel, len(link)
    which = len(given) if len(given) == len(part.view) else given  # as a later stage names it
    chains = Chains(target, digest(submodel.fingerprint, which), f"The cut, {submodel.name}", context)
    draws = Candidates(link, np.arange(count), part.marginal.support[given].unbounded(link), np.zeros(count))
    for stay in STAYS:
        trace = chains.following(Procession(draws, np.full(count, 1 / count), stay), stay * count // CHAINS)
        trace = Trace(*(array[:, stay - 1 :: stay] for array in trace))
        table = chains.table(trace, f"NUTS, {stay} steps at each link", submodel.parameters)
        if (trace.row.ravel() != draws.row).any():
            flaw = f"{submodel.name} finds some draws of the link impossible. Cut the other way, or meld."
            continue
        scores = normal_scores(
            trace.vector.reshape(count, -1)[:, : chains.target.size + chains.target.counts]
        )
        if abs((scores[1:] * scores[:-1]).mean(0)).max() < MEMORY + 3.5 / np.sqrt(count):
            return table
        flaw = f"the parameters of {submodel.name} mix too slowly to follow the link. Use the melded result."
    return replace(table, flaw=flaw)
