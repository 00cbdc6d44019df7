"""Node splitting: does one submodel's posterior for the link agree with that of the rest?"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from meldapp.melding.context import Context
from meldapp.melding.links import Links
from meldapp.melding.moments import kish, normalised, resampled, robust_moments
from meldapp.melding.sketch import Sketch

STRONG, NOTABLE = 0.01, 0.05
LEAST_EFFECTIVE = 500


def p_values(sketch: Sketch, context: Context) -> tuple[float, ...]:
    """For each submodel. NaN where it, or the rest, has no sound fit to compare."""
    parts, found = sketch.parts, []
    support = sketch.links.support([part.marginal.support for part in parts])
    for m, part in enumerate(parts):
        rest = _rest(sketch, m, context) if part.is_comparable else None
        sides = (support[part.view].unbounded(x) for x in (part.alone.link_draws, rest))
        found.append(np.nan if rest is None else p_value(*sides))
    return tuple(found)


def _rest(sketch: Sketch, m: int, context: Context) -> np.ndarray | None:
    """Draws of m's components. Several submodels are joined by the sketch, under an even log pool."""
    others = [part for n, part in enumerate(sketch.parts) if n != m]
    if len(others) == 1:
        return others[0].alone.link_draws if others[0].is_comparable else None
    if not all(part.is_sketched and part.marginal.kind != "unknown" for part in others):
        return None
    links, at = Links(tuple(part.view for part in others), log_only=True), sketch.evaluated
    pool, rows = links.even(), np.delete(np.arange(len(sketch.parts)), m)
    with np.errstate(invalid="ignore"):
        logs = links.log_pooled(pool, at.log_marginals[rows]) + at.sketched[rows].sum(0) - sketch.log_density
    weights = normalised(logs)
    # The melded sketch serves if one submodel moves it little, as among many batches.
    if len(others) < 4 or kish(weights) < LEAST_EFFECTIVE:
        sketch = Sketch(others, links, [pool], context)
        weights = sketch.weights(pool)
    view = at.links.views[m]
    return (
        sketch.points[resampled(weights, 8_000, context.rng("rest"))][:, view] if sketch.is_usable else None
    )


def p_value(a: np.ndarray, b: np.ndarray) -> float:
    """Two-sided, for the difference of independent draws being 0. A vector is tested by χ²."""
    if a.shape[1] == 1:
        ordered = np.sort(b[:, 0])
        above = np.mean([np.searchsorted(ordered, a[:, 0], side) for side in ("left", "right")]) / len(b)
        return float(2 * min(above, 1 - above))
    (mean_a, covariance_a), (mean_b, covariance_b) = robust_moments(a), robust_moments(b)
    gap = mean_a - mean_b
    return float(special.chdtrc(len(gap), gap @ np.linalg.solve(covariance_a + covariance_b, gap)))


def least(values: Sequence[float]) -> float:
    """The smallest p-value, with Bonferroni's allowance for having looked at many. Two are the same test."""
    known = [p for p in values if not np.isnan(p)]
    return min(known, default=1.0) * (max(len(known), 1) if len(values) > 2 else 1)


def warning(names: Sequence[str], values: Sequence[float]) -> str:
    """Empty unless there is conflict."""
    if least(values) >= NOTABLE:
        return ""
    worst = int(np.nanargmin(values))
    who = f"{names[0]} and {names[1]}" if len(names) == 2 else f"{names[worst]} and the other submodels"
    if least(values) >= STRONG:
        return (
            f"{who} are in some conflict about the link ({spelt(values[worst])}). Look at each one alone too."
        )
    return (
        f"{who} conflict strongly about the link ({spelt(values[worst])}). The melded posterior is a "
        "compromise that neither may support. Resolve the conflict before you report it."
    )


def spelt(p: float) -> str:
    if np.isnan(p):
        return "not available"
    return "p < 0.001" if p < 0.001 else f"p = {p:.2g}"
