"""Whether a result can be trusted, in one sentence that says what to do if not."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from meldapp.melding.posterior import Posterior

MISSED = 0.02
SPREAD_MISSED = 0.1
PARETO_K = 0.7
R_HAT = 1.05
LEAST_ESS = 100
ROUGH_ESS = 400
DIVERGENT_SHARE = 0.01
MARGINAL_ERROR = 0.1  # posterior sd
MATCH_GAP = 0.3  # posterior sd


@dataclass(frozen=True)
class Verdict:
    level: Literal["good", "rough", "doubtful"]
    sentence: str
    more_draws_help: bool = False

    @property
    def trusted(self) -> bool:
        return self.level != "doubtful"


def lacks_cover(posterior: Posterior) -> str:
    """Why the draws do not cover this posterior, if they do not."""
    if posterior.missed > MISSED:
        return f"about {posterior.missed:.0%} of this posterior lies where there are no draws"
    if posterior.spread_missed > SPREAD_MISSED:
        return f"about {posterior.spread_missed:.0%} of its variance comes from a tail that has no draws"
    # k also grows when the weights are so even that their tail cannot matter.
    heavy = posterior.pareto_k > PARETO_K and posterior.atom_weights.max() > 0.01
    if heavy or posterior.effective_atoms < LEAST_ESS / 2:
        return f"a few draws carry most of the weight (Pareto k {posterior.pareto_k:.2f})"
    return ""


def judge_weights(posterior: Posterior, names: list[str]) -> Verdict:
    """The checks that depend on the pool, for the parameters on show. They are quick enough for a slider."""
    first = posterior.sample.stages[0]
    if reason := lacks_cover(posterior):
        if first.table.method == "imported draws":
            return _doubt(
                reason, f"Fit {first.submodel} with more draws or a wider prior, or give its model."
            )
        return _doubt(reason, "Top up the draws at this setting, and check the submodels for conflict.", True)
    for stage in posterior.sample.stages:
        own = not set(names).isdisjoint(stage.table.names)
        if own and stage.gaps is not None and posterior.weights @ stage.gaps > MATCH_GAP:
            reason = f"{stage.submodel} has too few draws near the melded link to recover its own parameters"
            return _doubt(reason, "Top up the draws, or supply more of them.", True)

    precision = posterior.precision(names)
    if (error := np.fmax.reduce(precision["from_marginals"], initial=0)) > MARGINAL_ERROR:
        reason = f"an estimated density is uncertain here, enough to move a mean by {error:.2f} sd"
        return _doubt(reason, "Supply more draws, state the prior exactly, or give the model itself.")
    if np.isnan(precision["ess"]).all():
        return Verdict("good", "Every draw has the same value")
    ess, name = np.nanmin(precision["ess"]), names[int(np.nanargmin(precision["ess"]))]
    if ess < LEAST_ESS:
        return _doubt(
            f"{name} has only {ess:.0f} effective draws", "Top up the draws, or ask for a higher ESS.", True
        )
    if ess < ROUGH_ESS:
        return Verdict("rough", f"Usable, but the interval ends are rough: {ess:,.0f} effective draws", True)
    return Verdict("good", f"Reliable: at least {ess:,.0f} effective draws")


def judge(posterior: Posterior, names: list[str]) -> Verdict:
    """Also checks the chains, for every parameter."""
    if not (verdict := judge_weights(posterior, names)).trusted:
        return verdict
    sample = posterior.sample
    worst, r_hat = sample.worst_r_hat
    if r_hat > R_HAT:
        reason = f"the chains disagree on {worst} (R-hat {r_hat:.2f})"
        return _doubt(reason, "Ask for a higher ESS. If that fails, look for several modes or a vague prior.")
    for stage in sample.stages:
        if stage.table.flaw:
            return Verdict("doubtful", f"Do not rely on this: {stage.table.flaw}")
        if (share := stage.table.divergences / len(stage.table.link)) > DIVERGENT_SHARE:
            reason = f"{share:.1%} of the steps in {stage.submodel} diverged, which may bias the result"
            return _doubt(reason, "Tighten its vaguest priors, or remove hard bounds that the data press on.")
    known = r_hat > 0 and all(stage.table.chains for stage in sample.stages)
    divergences = sum(stage.table.divergences for stage in sample.stages)
    facts = [
        verdict.sentence,
        f"R-hat at most {r_hat:.2f}" if known else "R-hat unknown",
        f"{divergences or 'no'} divergence{'s' * (divergences != 1)}.",
    ]
    return replace(verdict, sentence=", ".join(facts))


def _doubt(reason: str, mend: str, more_draws_help: bool = False) -> Verdict:
    return Verdict("doubtful", f"Do not rely on this: {reason}. {mend}", more_draws_help)
