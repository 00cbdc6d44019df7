"""Prior draws that stand beside the posterior's in one file, as brms writes prior_b beside b_dose."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from meldapp.formats.draws.chains import renumbering
from meldapp.formats.text.wording import listing
from meldapp.study.submodels.draws import DrawSet

ALIKE = 0.25  # sd between the quartiles of two sets of draws of one posterior


def _prior_columns(names: Collection[str], columns: Collection[str]) -> dict[str, str]:
    """Each name that has one, and the column of its prior draws."""
    found = {}
    for name in names:
        stem, bracket, index = name.partition("[")
        spellings = [
            form.format(stem) + bracket + index for form in ("prior_{}", "prior.{}", "{}_prior", "{}.prior")
        ]
        # One brms prior may serve a whole class. Its prior_Intercept is of the centred intercept alone.
        if (shared := re.fullmatch(r"(b)_(?!.*Intercept).+|(sd_.+?)__.+", name)) and not bracket:
            spellings.append(f"prior_{shared[1] or shared[2]}")
        if column := next((spelt for spelt in spellings if spelt in columns), None):
            found[name] = column
    return found


def matched(posterior: DrawSet, prior: DrawSet, notes: list[str]) -> DrawSet:
    """The prior's draws under the posterior's names, and without any that are the posterior's over again."""
    own, columns = posterior.draws.columns, prior.draws.columns
    if moves := renumbering(prior.draws.labels, posterior.draws.labels, prior.place):
        notes.append(f"Put the elements of {prior.place} in the order of {posterior.place}, by their labels.")
        columns = {moves.get(name, name): values for name, values in columns.items()}
    priors = {
        name: column
        for name, column in _prior_columns(own, columns).items()
        if name not in columns or _are_alike(own[name], columns[name])
    }
    # Importance sampling from the prior has the same rows in both, and only the weights differ.
    may_be_same = posterior.weights and not prior.weights
    copied = {n for n in own if n in columns and not may_be_same and _is_copy(own[n], columns[n])}
    copied -= set(priors)
    found = {name: values for name, values in columns.items() if name not in copied}
    for column in dict.fromkeys(priors.values()):
        # Names that share a column are independent a priori, so each gets its draws in another order.
        sharers = [name for name in priors if priors[name] == column]
        found |= {
            n: np.roll(columns[column], k * (columns[column].size // len(sharers)))
            for k, n in enumerate(sharers)
        }
    if priors:
        notes.append(f"{prior.place}: took {listing(list(dict.fromkeys(priors.values())))} for prior draws.")
    draws = replace(
        prior.draws,
        columns=found,
        labels=posterior.draws.labels,
        sampler={} if priors else prior.draws.sampler,
    )
    return replace(prior, draws=draws, copied=frozenset(copied))


def removed_from(posterior: DrawSet) -> DrawSet:
    """Prior draws are no parameters, and would be melded as if they were."""
    columns = posterior.draws.columns
    priors = {column for column in _prior_columns(columns, columns).values() if column.startswith("prior_")}
    kept = {name: values for name, values in columns.items() if name not in priors}
    return replace(posterior, draws=replace(posterior.draws, columns=kept))


def _is_copy(posterior: np.ndarray, prior: np.ndarray) -> bool:
    """Its first chain is one of the other's."""
    length = min(posterior.shape[1], prior.shape[1])
    first = prior[0, :length]
    same = any(np.array_equal(chain[:length], first, equal_nan=True) for chain in posterior)
    return same and np.ptp(first) != 0


def _are_alike(a: np.ndarray, b: np.ndarray) -> bool:
    with np.errstate(all="ignore"):
        gaps = np.subtract(*(np.quantile(x, [0.25, 0.5, 0.75]) for x in (a, b)))
        return bool(abs(gaps).max() <= ALIKE * a.std())
