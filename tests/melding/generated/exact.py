"""The exact summary of one quantity, and how far an estimate lies from it."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

# Each end of the 95% interval, between the levels 0.01 to either side of it.
LEVELS = np.array([[0.015, 0.025, 0.035], [0.965, 0.975, 0.985]])
TOLERANCE = {"mean": 0.15, "sd": 0.15, "q2.5": 0.4, "q97.5": 0.4}  # in true sds

# Past these, even a perfect sampler with 1,000 effective draws often misses the tolerance.
MAX_KURTOSIS = 12
MAX_END_SHIFT = 0.5  # in sds, for a change of 0.01 in the level


@dataclass(frozen=True)
class Exact:
    mean: float
    sd: float
    kurtosis: float
    quantiles: np.ndarray  # at LEVELS
    discrete: bool = False

    @property
    def summary(self):
        return dict(zip(TOLERANCE, (self.mean, self.sd, *self.quantiles[:, 1]), strict=True))

    @property
    def estimable(self):
        """False where a rare far mode, or an end in the gap between modes, leaves the result to chance."""
        steady = self.discrete or np.diff(self.quantiles).max() < MAX_END_SHIFT * self.sd
        return steady and self.kurtosis < MAX_KURTOSIS

    def errors(self, estimate):
        """Each statistic's error in true sds. A discrete end may be any value within 0.01 of its level."""
        errors = {name: (estimate[name] - value) / self.sd for name, value in self.summary.items()}
        for name, (lowest, _, highest) in zip(("q2.5", "q97.5"), self.quantiles, strict=True):
            if self.discrete and lowest <= estimate[name] <= highest:
                errors[name] = 0.0
        return errors


def normalised(log_mass):
    mass = np.exp(log_mass - log_mass.max())
    return mass / mass.sum()


def tabulated(values, mass, *, discrete=False):
    """From the masses at rising values: a quadrature grid, or the whole support."""
    mean = mass @ values
    variance = mass @ (values - mean) ** 2
    cdf = mass.cumsum()
    quantiles = values[cdf.searchsorted(LEVELS)] if discrete else np.interp(LEVELS, cdf - mass / 2, values)
    kurtosis = mass @ (values - mean) ** 4 / variance**2 if variance > 1e-100 else np.inf
    return Exact(mean, np.sqrt(variance), kurtosis, quantiles, discrete)


def mixture(components, mass):
    """From one SciPy distribution whose parameters are vectors, with an element for each mass."""
    means, variances, skews, excess = components.stats("mvsk")
    mean = mass @ means
    offsets = means - mean
    sd = np.sqrt(mass @ (variances + offsets**2))
    fourth = (excess + 3) * variances**2 + 4 * offsets * skews * variances**1.5
    fourth += 6 * offsets**2 * variances + offsets**4

    def quantile(level):
        bracket = mean - 9 * sd, mean + 9 * sd  # wide enough by Cantelli's inequality
        return optimize.brentq(lambda x: mass @ components.cdf(x) - level, *bracket, xtol=1e-6 * sd)

    return Exact(mean, sd, mass @ fourth / sd**4, np.array([[quantile(p) for p in end] for end in LEVELS]))
