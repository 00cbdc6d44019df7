"""J effects from one normal hierarchy, against independent normal priors, solved by quadrature for any J.

Both priors, and so the pool, depend on φ only through its mean and the radius r = |φ − mean|. The likelihood
is a spherical normal. Given r, the direction of φ − mean is therefore von Mises–Fisher, and an effect is the
mean plus r √(1 − 1/J) cos(angle to that effect's axis).
"""

import numpy as np
from scipy import fft, special, stats

from tests.melding.generated.case import Case, Pool, Submodel, describe
from tests.melding.generated.exact import mixture, normalised, tabulated
from tests.melding.generated.real_links import normal, updated
from tests.melding.generated.vectors import independent

RADII = np.exp(np.arange(-10, 5, 0.02))
SIGMAS = np.exp(np.arange(-12, 4, 0.02))
ANGLES = (np.arange(400) + 0.5) * np.pi / 400
MU_SD = 2.0

SIGMA_PRIORS = {
    "dnorm(0, 1) T(0, )": stats.halfnorm(),
    "dexp(1)": stats.expon(),
    "dlnorm(0, 4)": stats.lognorm(0.5),
    "dgamma(2, 2)": stats.gamma(2, scale=0.5),
}
EFFECTS = {
    "centred": "phi[j] ~ dnorm(mu, pow(sigma, -2))",
    "non-centred": "z[j] ~ dnorm(0, 1); phi[j] <- mu + sigma * z[j]",
}


def hierarchical(seed, size, rule, form=None):
    """`seed` may be a generator. `form` is a key of EFFECTS, and by default either."""
    rng = np.random.default_rng(seed)
    drawn_form, sigma_prior = rng.choice(list(EFFECTS)), rng.choice(list(SIGMA_PRIORS))
    form = form or drawn_form
    effects = rng.normal(rng.normal(), rng.uniform(0.3, 1.5), size)
    m, s, y_sd, x_sd = rng.uniform([-1, 1.5, 0.5, 0.5], [1, 3, 1.2, 1.2])
    y, x = rng.normal(effects, y_sd), rng.normal(effects, x_sd)
    model = (
        f"mu ~ dnorm(0, {MU_SD**-2}); sigma ~ {sigma_prior};"
        f"for (j in 1:J) {{; {EFFECTS[form]}; y[j] ~ dnorm(phi[j], pow(sd, -2)); }}"
    )
    hierarchy = Submodel(f"{form} hierarchy", model, {"J": size, "y": y, "sd": y_sd})
    submodels, pool = [hierarchy, independent(np.full(size, m), s, x, x_sd)], Pool.random(rng, 2, [rule])
    exact = solve(pool, SIGMA_PRIORS[sigma_prior], m, s, *updated(y, y_sd, x, x_sd))
    return Case(describe(submodels, pool, f"{size} effects, sigma ~ {sigma_prior}"), submodels, pool, exact)


def solve(pool, sigma_prior, m, s, centre, sd):
    """The other prior is N(m, s²) for each effect, and all the data together give N(centre, sd²)."""
    size, residuals = len(centre), centre - centre.mean()
    pull = np.linalg.norm(residuals) / sd**2
    step, reach = sd / 60, round(60 * (1 + 7 / np.sqrt(size)))
    means, r = centre.mean() + step * np.arange(-reach, reach + 1), RADII[:, None]

    # The hierarchy's marginal is a sum over sigma, of a factor in r times a factor in the mean.
    log_by_radius = np.log(sigma_prior.pdf(SIGMAS) * np.gradient(SIGMAS) + 1e-300) - (r / SIGMAS) ** 2 / 2
    log_by_radius -= (size - 1) * np.log(np.sqrt(2 * np.pi) * SIGMAS) + np.log(size) / 2
    top = log_by_radius.max(axis=1, keepdims=True)
    by_radius = np.exp(log_by_radius - top)
    by_mean = stats.norm.pdf(means, 0, np.hypot(MU_SD, SIGMAS[:, None] / np.sqrt(size)))
    marginal = by_radius @ by_mean

    log_pool = pool.log_density([np.log(marginal) + top, size * normal(means, m, s) - (r / s) ** 2 / 2])
    log_shell = (size - 1) * np.log(r) - (r / sd) ** 2 / 2 + log_sphere_mean(size - 1, pull * r)
    mass = normalised(log_pool + log_shell + normal(means, centre.mean(), sd / np.sqrt(size)))

    held = mass.sum(axis=1) > 1e-7
    cosines = residuals / np.linalg.norm(residuals) / np.sqrt(1 - 1 / size)
    exact = {
        f"phi[{j}]": effect(size, cosine, pull, r[held], means, mass[held])
        for j, cosine in enumerate(cosines, 1)
    }
    sigma_and_mean = by_radius.T @ (mass / marginal) * by_mean
    i, k = np.nonzero(sigma_and_mean > 1e-9)
    own = {
        "sigma": tabulated(SIGMAS, sigma_and_mean.sum(axis=1)),
        "mu": population_mean(means[k], SIGMAS[i] / np.sqrt(size), sigma_and_mean[i, k], step),
    }
    return exact | {name: answer for name, answer in own.items() if answer.estimable}


def effect(size, cosine, pull, r, means, mass):
    """One effect, whose axis has this cosine with the data's residuals. `mass` is over r and the mean."""
    along, across = pull * r * cosine, pull * r * np.sqrt(1 - cosine**2)
    table = np.linspace(0, np.sqrt(across.max()), 1000) ** 2
    log_angles = np.interp(across * np.sin(ANGLES), table, log_sphere_mean(size - 2, table))
    log_angles += along * np.cos(ANGLES) + (size - 3) * np.log(np.sin(ANGLES))

    # With the offsets on the means' lattice, adding the two is a convolution for each r.
    step = means[1] - means[0]
    offsets = np.rint(r * np.sqrt(1 - 1 / size) * np.cos(ANGLES) / step).astype(int)
    length = fft.next_fast_len(np.ptp(offsets) + len(means), real=True)
    rows = zip(offsets - offsets.min(), special.softmax(log_angles, axis=1), strict=True)
    binned = np.array([np.bincount(bins, weights, length) for bins, weights in rows])
    total = fft.irfft((fft.rfft(binned) * fft.rfft(mass, length)).sum(axis=0), length).clip(0)
    return tabulated(means[0] + step * (offsets.min() + np.arange(length)), total / total.sum())


def population_mean(means, noise, mass, step):
    """mu is normal given the effects' mean and its noise. Like components are merged for speed."""
    centres, sds = updated(0, MU_SD, means, noise)
    _, group = np.unique(
        np.rint(centres / step / 2) + 1j * np.rint(np.log(sds + step) * 8), return_inverse=True
    )
    total = np.bincount(group, mass)
    first, second = (np.bincount(group, mass * x) / total for x in (centres, centres**2 + sds**2))
    return mixture(stats.norm(first, np.sqrt(second - first**2)), total / total.sum())


def log_sphere_mean(dimensions, kappa):
    """log E exp(κ u₁), for u uniform on the unit sphere. The series overflows where Bessel's form is safe."""
    order, small, large = dimensions / 2 - 1, np.minimum(kappa, 50), np.maximum(kappa, 50)
    bessel = (
        np.log(special.ive(order, large)) + large + special.gammaln(order + 1) - order * np.log(large / 2)
    )
    return np.where(kappa < 50, np.log(special.hyp0f1(order + 1, small**2 / 4)), bessel)
