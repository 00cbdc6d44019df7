"""The numbers of a sensitivity analysis. They take a second or so, too long for the server's own thread."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from meldapp.melding.comparisons import sensitivity
from meldapp.melding.comparisons.run import Run
from meldapp.melding.comparisons.sensitivity import Conclusion, Ranking
from meldapp.melding.model.pooling import Pool
from meldapp.melding.results.posterior import Posterior
from meldapp.plots.charts.sweeps import GAP, POE_AT

RANKED = 300  # parameters at most; scalars come first


@dataclass(frozen=True)
class Question:
    run: Run
    conclusion: Conclusion  # its parameter is the one on show
    submodel: int  # whose weight varies
    proportions: tuple[float, ...]  # in which the others share the rest
    unlocked: bool
    triangle_rule: str


@dataclass(frozen=True, eq=False)
class Findings:
    question: Question
    paths: dict[str, pd.DataFrame]
    marks: pd.DataFrame
    triangle: pd.DataFrame | None
    ranking: Ranking


def answer(question: Question, earlier: Findings | None) -> Findings:
    run, m, name = question.run, question.submodel, question.conclusion.parameter
    count, links = len(run.alone), run.priors.links
    own = run.pool if run.pool.rule == "log" else links.even()
    base = Pool("log", question.proportions) if links.is_common else own

    def table(found: Iterable[tuple[Pool | None, Posterior]]) -> pd.DataFrame:
        rows = sensitivity.tabulate(found, name, question.conclusion)
        return rows.astype({"trusted": bool} | dict.fromkeys(rows.columns[2:-1], float))

    def sweep(pools: list[Pool]) -> pd.DataFrame:
        rows = table(sensitivity.posteriors(run, pools))
        return rows.assign(weight=np.array([pool.weights[m] for pool in rows["pool"]], dtype=float))

    paths = {rule: sweep(sensitivity.along(run, base, rule, m)) for rule in ("linear", "log")}
    poe = Pool.of("poe", None, count)
    if question.unlocked and links.is_common:
        paths["unlocked"] = sweep(sensitivity.path(poe, "log", m, unlocked=True))
    dictators = sweep([Pool.dictator(k, count) for k in range(count) if k == m or count == 2])
    # Results that have no weight stand to the right of the axis, each at its own tick.
    beside: dict[str, tuple[Pool | None, Posterior]] = {}
    if run.priors.allows(poe):
        beside["PoE"] = poe, run.under(poe)
    for k, cut in run.cuts.items():
        beside[f"Cut {k + 1}" if len(run.cuts) > 1 else "Cut"] = None, cut
    if run.joint:
        beside["Joint"] = None, run.joint
    beside = {tick: pair for tick, pair in beside.items() if name in pair[1].sample.columns}
    others = table(beside.values()).assign(tick=list(beside), weight=POE_AT + GAP * np.arange(len(beside)))
    marks = pd.concat([dictators.assign(tick=""), others], ignore_index=True)
    has_triangle = count == 3 and (links.is_common or question.triangle_rule == "linear")
    triangle = sweep(sensitivity.triangle(question.triangle_rule)) if has_triangle else None
    if earlier and earlier.question.run is run:
        return Findings(question, paths, marks, triangle, earlier.ranking)
    names = list(dict.fromkeys([*run.posterior.scalars, *run.posterior.names]))[:RANKED]
    return Findings(question, paths, marks, triangle, sensitivity.ranking(run, names))
