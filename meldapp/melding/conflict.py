"""Node splitting: does one submodel's posterior for the link agree with that of the rest?"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from meldapp.melding.context import Context
from meldapp.melding.moments import normalised, resampled, robust_moments
from meldapp.melding.pooling import Pool
from meldapp.melding.sketch import Part, Sketch
from meldapp.melding.support import Support

STRONG, NOTABLE = 0.01, 0.05


def p_values(parts: Sequence[Part], context: Context) -> tuple[float, ...]:
    """For each submodel. Where the rest are several, they are joined by the sketch under an even log pool."""
    support = Support.spanning([part.marginal.support for part in parts])
    found = []
    for part in parts:
        others = [other for other in parts if other is not part]
        rest = others[0].alone.link_draws
        if len(others) > 1:
            pool = Pool.of("log", None, len(others))
            sketch = Sketch(others, [pool], context)
            rest = sketch.points[
                resampled(normalised(sketch.weighing.log_weights(pool)), 8_000, context.rng("rest"))
            ]
        found.append(p_value(support.unbounded(part.alone.link_draws), support.unbounded(rest)))
    return tuple(found)


def p_value(a: np.ndarray, b: np.ndarray) -> float:
    """Two-sided, for the difference of independent draws being 0. A vector is tested by χ²."""
    if a.shape[1] == 1:
        ordered = np.sort(b[:, 0])
        above = np.mean([np.searchsorted(ordered, a[:, 0], side) for side in ("left", "right")]) / len(b)
        return float(2 * min(above, 1 - above))
    (mean_a, covariance_a), (mean_b, covariance_b) = robust_moments(a), robust_moments(b)
    gap = mean_a - mean_b
    return float(special.chdtrc(len(gap), gap @ np.linalg.solve(covariance_a + covariance_b, gap)))


def warning(names: Sequence[str], values: Sequence[float]) -> str:
    """Empty unless there is conflict."""
    worst = int(np.argmin(values))
    if values[worst] >= NOTABLE:
        return ""
    who = f"{names[0]} and {names[1]}" if len(names) == 2 else f"{names[worst]} and the other submodels"
    if values[worst] >= STRONG:
        return (
            f"{who} are in some conflict about the link ({spelt(values[worst])}). Look at each one alone too."
        )
    return (
        f"{who} conflict strongly about the link ({spelt(values[worst])}). The melded posterior is a "
        "compromise that neither may support. Resolve the conflict before you report it."
    )


def spelt(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p:.2g}"
