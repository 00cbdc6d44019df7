"""Fits that are independent of each other go to other processes or machines."""

from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import suppress
from functools import partial

from threadpoolctl import threadpool_limits

from meldapp.melding.alone import Alone
from meldapp.melding.context import Arrays, Context
from meldapp.melding.posterior import Posterior
from meldapp.melding.submodel import Submodel

Recipe = Callable[[], Submodel]  # it can be pickled, which a compiled submodel cannot


def fit_all(fits: Sequence[Alone], recipes: Sequence[Recipe | None], context: Context) -> None:
    """A fit gives the same numbers wherever it is made."""
    if not (executor := context.executor):
        return
    slow = [(fit, recipe) for fit, recipe in zip(fits, recipes, strict=False) if recipe and fit.is_slow]
    kept = executor.kept(len(slow))
    sent = [
        (fit, executor.submit(partial(_fit, recipe, fit.link, fit.ess, fit.context.seed)))
        for fit, recipe in slow[kept:]
    ]
    for fit, _ in slow[:kept]:
        fit.posterior  # noqa: B018
    for number, (fit, future) in enumerate(sent):
        context.report(f"{fit.submodel.name}: sampling in another process", number / len(sent))
        with suppress(BrokenExecutor):  # the fit is then made here, when it is needed
            fit.posterior, chains = future.result()
            for key, arrays in chains.items():
                context.store[key] = arrays


def _fit(recipe: Recipe, link: Sequence[str], ess: int, seed: int) -> tuple[Posterior, dict[str, Arrays]]:
    store: dict[str, Arrays] = {}
    with threadpool_limits(1, "blas"):
        return Alone(recipe(), link, ess, Context(seed, store)).posterior, store
