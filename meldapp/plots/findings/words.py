"""A run's findings in words and small tables: sensitivity, conflict and checks."""

from collections.abc import Mapping, Sequence
from itertools import groupby

import numpy as np
import pandas as pd
from markupsafe import Markup

from meldapp.melding.comparisons import conflict
from meldapp.melding.comparisons.run import Run
from meldapp.melding.comparisons.sensitivity import ROBUST, STEPS, Conclusion, Ranking
from meldapp.melding.results.posterior import Posterior
from meldapp.melding.results.verdict import RULES, Check, Verdict
from meldapp.plots.charts.sweeps import PATHS, legend_of
from meldapp.plots.findings.findings import LISTED
from meldapp.plots.text.labels import Label
from meldapp.plots.text.markup import bar, button, legend, named, notice, rows_table, tag
from meldapp.plots.text.numbers import number


def headline(ranking: Ranking, errors: pd.Series, label: Label) -> Markup:
    """It takes a side only where the shift is two Monte Carlo errors clear of the limit."""
    if errors.empty:
        return notice(
            "rough", "The draws cover too few pools to rank the parameters. Top up at other weights."
        )
    shifts = ranking.shifts["mean"][errors.index]
    surely, possibly = shifts - 2 * errors >= ROBUST, shifts + 2 * errors >= ROBUST
    name = surely.idxmax() if surely.any() else possibly.idxmax()
    size = f"{shifts[name]:.2f} ± {max(2 * errors[name], 0.01):.2f} posterior SD"
    moved = f"Across the pools, the mean of {label(name)} moves by {size}."
    if surely.any():
        level, verdict = "rough", "The pooling matters."
    elif possibly.any():
        level, verdict = "info", "The pooling matters little, if at all."
        moved += f" That is within Monte Carlo error of {ROBUST}, from where it would count."
    else:
        level, verdict = (
            "info" if ranking.left_out or ranking.undefined else "good",
            "The pooling hardly matters.",
        )
    moved += " Some pools lie beyond the draws, so the true range may be wider." * bool(ranking.left_out)
    moved += " This covers only the pools that these priors allow." * bool(ranking.undefined)
    return notice(level, tag("strong", verdict), " ", moved)


def event(conclusion: Conclusion, label: str) -> str:
    return f"{label} {conclusion.side} {conclusion.threshold:g}"


def sweep_key(paths: Mapping[str, pd.DataFrame]) -> Markup:
    hint = "Whiskers are two Monte Carlo errors."
    if not all(table["trusted"].all() for table in paths.values()):
        hint += " Where a line turns grey, move the slider there and top up."
    return tag("div", legend(legend_of(paths)), tag("span", hint, cls="muted"), cls="row")


def _tipping_sentence(weights: Sequence[float], statuses: Sequence[str]) -> str:
    """Such as "holds from 0 to 0.35, is too close to call at 0.4 and fails from 0.45 to 1"."""
    verbs = {"unknown": "cannot be judged", "too close to call": "is too close to call"}
    stretches = [
        (status, [w for w, _ in run])
        for status, run in groupby(zip(weights, statuses, strict=True), lambda x: x[1])
    ]
    if len(stretches) == 1 and len(weights) == len(STEPS):
        return f"{verbs.get(stretches[0][0], stretches[0][0])} at every weight"
    parts = [
        f"{verbs.get(status, status)} " + (f"at {w[0]:g}" if len(w) == 1 else f"from {w[0]:g} to {w[-1]:g}")
        for status, w in stretches
    ]
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]])) or "cannot be judged"


def tipping(paths: Mapping[str, pd.DataFrame], conclusion: Conclusion, label: str, submodel: str) -> Markup:
    heading = f"Tipping point: P({event(conclusion, label)}) {conclusion.relation} {conclusion.probability:g}"
    lines = [
        tag("li", f"{PATHS[key][0]}: it {_tipping_sentence(table['weight'], table['status'])}.")
        for key, table in paths.items()
    ]
    return tag("div", tag("h3", f"{heading}, by the weight of {submodel}"), tag("ul", *lines), cls="notice")


def ranking_table(ranking: Ranking, label: Label, *, live: bool = True) -> Markup:
    """If `live`, a click on a name asks for that parameter."""
    top = ranking.shifts.head(LISTED)
    longest = max(top["mean"].max(), 1)
    rows = [
        (
            button(label(name), f"parameter {name}", "plain") if live else label(name),
            bar(mean / longest),
            f"{mean:.2f}",
            f"{end:.2f}",
        )
        for name, mean, end in top.itertuples()
    ]
    caption = tag("p", "The range over all pools, in posterior SDs.", cls="muted")
    table = rows_table(["Parameter", "", "Mean", "Interval end"], rows)
    return tag("div", tag("h3", "What the pooling moves"), caption, table)


def conflicts(run: Run) -> Markup:
    names, warning = run.priors.names, conflict.warning(run.priors.names, run.conflicts)
    rows = [(named(name, m), conflict.spelt(run.conflicts[m])) for m, name in enumerate(names)]
    if warning:
        verdict = notice("doubtful" if conflict.least(run.conflicts) < conflict.STRONG else "rough", warning)
    elif (low := np.fmin.reduce(run.conflicts, initial=1)) < conflict.NOTABLE:
        verdict = notice(
            "info",
            f"There is a hint of conflict ({conflict.spelt(low)}), though among {len(names)} submodels one "
            "value this small may come by chance.",
        )
    elif np.isnan(run.conflicts).any():
        verdict = notice(
            "info", "No conflict shows, but not every submodel has a sound fit of its own to test."
        )
    else:
        verdict = notice("good", "The submodels' own posteriors for the link do not conflict.")
    table = rows_table(["Submodel", "Against the rest"], rows)
    return tag("div", tag("h3", "Conflict"), verdict, table, cls="stack")


def estimators(results: Mapping[str, Posterior], name: str) -> Markup:
    """The first result is under the estimator that the run used."""
    heading = tag("h3", "Does the estimate of the marginals matter?")
    if len(results) == 1:
        return tag("div", heading, tag("p", "No: no prior marginal here is estimated.", cls="muted"))
    mean, sd = next(iter(results.values())).moments(name)
    shifts = [(posterior.moments(name)[0] - mean) / (sd or 1) for posterior in results.values()]
    rows = [
        (label, *(number(q, sd) for q in posterior.quantiles(name)), f"{shift:+.2f}")
        for (label, posterior), shift in zip(results.items(), shifts, strict=True)
    ]
    worst = max(map(abs, shifts))
    answer = "Yes" if worst >= ROBUST else "Hardly"
    text = f"{answer}: under this pool, the mean moves by up to {worst:.2f} SD."
    table = rows_table(["Estimator", "2.5%", "Median", "97.5%", "Shift"], rows)
    return tag("div", heading, tag("p", text, cls="muted"), table)


def checks(verdict: Verdict, label: Label) -> Markup:
    def row(check: Check) -> tuple[str, ...]:
        value = "–" if np.isnan(check.value) else format(check.value, ",.0f" if check.limit > 10 else ".3f")
        limit = f"{'≥' if RULES[check.name].at_least else '≤'} {check.limit:g}"
        return check.name[0].upper() + check.name[1:], label(check.subject), check.status, value, limit

    return rows_table(["Check", "Worst for", "Outcome", "Value", "Limit"], map(row, verdict.checks), 3)
