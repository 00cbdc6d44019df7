"""The numbers of a sensitivity analysis. They take a second or so, too long for the server's own thread."""

from dataclasses import dataclass

import pandas as pd

from meldapp.melding import sensitivity
from meldapp.melding.pooling import Pool
from meldapp.melding.result import Run
from meldapp.melding.sensitivity import Conclusion, Ranking
from meldapp.plots.sweeps import POE_AT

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
    count, base = len(run.alone), Pool("log", question.proportions)

    def sweep(pools: list[Pool]) -> pd.DataFrame:
        table = sensitivity.sweep(run, pools, name, question.conclusion).astype({"trusted": bool})
        return table.assign(
            weight=[POE_AT if pool.rule == "poe" else pool.weights[m] for pool in table["pool"]]
        )

    paths = {rule: sweep(sensitivity.along(run, base, rule, m)) for rule in ("linear", "log")}
    poe = Pool.of("poe", None, count)
    if question.unlocked:
        paths["unlocked"] = sweep(sensitivity.path(poe, "log", m, unlocked=True))
    marks = sweep([poe, *(Pool.dictator(k, count) for k in range(count) if k == m or count == 2)])
    triangle = (
        sensitivity.sweep(run, sensitivity.triangle(question.triangle_rule), name) if count == 3 else None
    )
    if earlier and earlier.question.run is run:
        return Findings(question, paths, marks, triangle, earlier.ranking)
    names = list(dict.fromkeys([*run.posterior.scalars, *run.posterior.names]))[:RANKED]
    return Findings(question, paths, marks, triangle, sensitivity.ranking(run, names))
