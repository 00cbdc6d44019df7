"""The examples as joint models in hand-written NumPyro, parameterised with care. NUTS cannot fit the owls.

python -m tests.benchmarks.numpyro_peer CASE SEED OUT.npy
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax.scipy.special import expit, gammaln, xlogy
from numpyro import deterministic, factor, sample
from numpyro import distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_value

from tests.benchmarks import jags_peer

WARM_UP, DRAWS = 500, 1_000


def binomial(x, n, p):
    return gammaln(n + 1) - gammaln(x + 1) - gammaln(n - x + 1) + xlogy(x, p) + xlogy(n - x, 1 - p)


def hiv(events, trials, ones):
    share = sample("share", dist.Dirichlet(ones))
    prevalence, diagnosed = (sample(name, dist.Uniform().expand([3])) for name in ("prevalence", "diagnosed"))
    subtype, infected = sample("subtype_b", dist.Beta(3, 1)), share * prevalence
    known, rest = infected * diagnosed, infected[1:].sum()
    p = [*share[:2], *prevalence[:2], rest / (1 - share[0]), infected.sum(), known[0] / known.sum()]
    p += [known[1] / known[1:].sum(), known.sum() / infected.sum(), diagnosed[1], subtype]
    link = deterministic("link", (infected[1:2] + subtype * infected[2]) / rest)
    factor("events", binomial(events, trials, jnp.append(jnp.array(p), link)).sum())


def icu(icu, positive, tested, day, week_of):
    stay, shift = sample("stay", dist.Normal(2.7058, 0.0788)), sample("shift", dist.Normal(-0.4696, 0.2048))
    exit_rate = jnp.exp(-stay - shift * np.array([1, 0]))
    walk_sd = sample("walk_sd", dist.Uniform(0.1, 2.7).expand([2]))
    first = sample("first_rate", dist.Uniform(0, 250).expand([2]))
    steps = sample("steps", dist.Normal().expand([77, 2]))
    rate = first * jnp.exp(walk_sd * jnp.pad(steps.cumsum(0), ((1, 0), (0, 0))))
    elapsed = (day[:, None] - np.arange(1, 79))[..., None]
    beds = jnp.where(elapsed > 0, rate * jnp.exp(-exit_rate * elapsed.clip(0)), 0).sum(1)
    floor, above = (sample(name, dist.Uniform().expand([11, 2])) for name in ("floor", "above"))
    factor("data", (dist.Poisson(beds).log_prob(icu.astype(int)) + binomial(positive, tested, floor)).sum())
    return deterministic("link", (rate * (floor + (1 - floor) * above)[week_of.astype(int) - 1]).sum(0))


def h1n1(**data):
    """Under product of experts, which needs no marginal."""
    link, detection = icu(**data), sample("detection", dist.Beta(6, 4))
    missed = sample("missed", dist.ImproperUniform(dist.constraints.positive, (), (2,)))
    prior = dist.LogNormal(np.array([4.93, 7.71]), np.array([0.17, 0.23])).log_prob(link + missed)
    factor("severity", (prior + binomial(link, link + missed, detection)).sum())


def lapwing(frost, census, link_precision, time, recovered, ringed):
    link = sample("link", dist.Normal(0, link_precision**-0.5).expand([4]))
    own = sample("own", dist.Normal(0, 10).expand([4]))
    young, adult = (expit(link[k] + link[k + 2] * frost[:35]) for k in (0, 1))
    recovery, productivity = expit(own[0] + own[1] * time[:35]), jnp.exp(own[2] + own[3] * time[:35])
    lived = jnp.log(adult).cumsum()
    later = young[:, None] * jnp.exp(lived - jnp.log(adult) - lived[:, None]) * (1 - adult)
    cells = (jnp.triu(later, 1) + jnp.diag(1 - young)) * recovery
    cells = jnp.column_stack([cells, 1 - cells.sum(1)])
    factor("rings", (recovered * jnp.log(jnp.where(recovered > 0, cells, 1))).sum())
    start = sample("start", dist.LogNormal(np.log([200, 1_000]), 1))
    counts = sample("counts", dist.ImproperUniform(dist.constraints.positive, (), (34, 2)))
    before, (immature, breeding) = jnp.vstack([start, counts[:-1]]), counts.T
    births = before[:, 1] * productivity[1:] * young[1:]
    factor("births", (xlogy(immature, births) - births - gammaln(immature + 1)).sum())
    survivors = binomial(breeding, before.sum(1), adult[1:])
    factor("survivors", jnp.where(breeding <= before.sum(1), survivors, -jnp.inf).sum())
    sample(
        "census", dist.Normal(breeding, sample("precision", dist.Gamma(0.001, 0.001)) ** -0.5), obs=census[2:]
    )


def prepared(case):
    """The data, and starting values like those that JAGS is given."""
    data = {name: np.asarray(value, dtype=float) for name, value in getattr(jags_peer, case)()[1].items()}
    if case == "lapwing":
        starts = {"link": [0.5, 1.5, 0, 0], "own": [-4.5, 0, -1, 0], "start": [400, 1_000], "precision": 1e-4}
        starts["counts"] = np.column_stack([np.full(34, 400), data["census"][2:]])
    else:
        starts = {
            "first_rate": [3, 20],
            "walk_sd": [0.3, 0.3],
            "steps": np.zeros((77, 2)),
            "missed": [50, 800],
        }
    return data, {name: np.asarray(value, dtype=float) for name, value in starts.items()}


def main(case, seed, out):
    numpyro.enable_x64()
    numpyro.set_host_device_count(2)
    data, starts = prepared(case)
    kernel = NUTS(globals()[case], dense_mass=case != "h1n1", init_strategy=init_to_value(values=starts))
    mcmc = MCMC(kernel, num_warmup=WARM_UP, num_samples=DRAWS, num_chains=2, progress_bar=False)
    mcmc.run(jax.random.key(int(seed)), **data)
    np.save(out, mcmc.get_samples(group_by_chain=True)["link"])


if __name__ == "__main__":
    main(*sys.argv[1:])
