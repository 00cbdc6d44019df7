"""A submodel's own posterior, under its own prior. It is a comparison, and often stage one."""

from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, Future
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from meldapp.melding.context import Arrays, Context, digest
from meldapp.melding.engines.arrays import CHAINS
from meldapp.melding.engines.chains import Chains
from meldapp.melding.engines.importance import Importance
from meldapp.melding.engines.smc import POPULATIONS, SNAPSHOTS, Particles, Stalled
from meldapp.melding.model.product import Member, Product
from meldapp.melding.model.submodel import Function, Origin, Submodel, Table, Target
from meldapp.melding.moments import kish, normalised, resampled
from meldapp.melding.results.checks import judge_all
from meldapp.melding.results.posterior import Posterior
from meldapp.melding.results.sample import single_stage
from meldapp.melding.samplers.budget import draws_wanted, lengthened, particles_wanted
from meldapp.melding.samplers.plan import SMALL_WORK, Profile

Recipe = Callable[[], Submodel]  # it can be pickled, which a compiled submodel cannot
# Draws, and the log of the factor between their density and the posterior's
Drawn = tuple[Table, np.ndarray]

IMPATIENT = 0.2  # of the budget, for a comparison: a part may be barely identified without the others
IMPORTANCE_DRAWS, CHAIN_DRAWS = 2, 2  # to begin with, for each effective draw
COUNT_DRAWS = 8  # latent counts move one at a time, so a short run may never meet a rarer arrangement of them
FIRST_DRAWS = {
    "direct": 20,
    "exact": 4,
    "importance": IMPORTANCE_DRAWS,
    "metropolis": 4.8,
    "nuts": CHAIN_DRAWS,
}
FEW_UNKNOWNS = 16  # past this, a fitted proposal is seldom accepted
SLOW_WORK = 50_000  # numbers in one evaluation; less is done sooner than a process starts
SOUND_R_HAT, SOUND_ESS = 1.1, 50  # of the link, for a rough picture of it


def forward_table(submodel: Submodel, link: np.ndarray, context: Context, method: str) -> Table:
    """For a submodel whose parameters all follow from the link by simulation."""
    values = np.zeros((len(link), 0))
    if submodel.parameters and (target := submodel.target(range(link.shape[1]))):
        values = target.values(context.rng(submodel.fingerprint, "values"), link)[1]
    return Table(method, link, submodel.parameters, values)


class OwnFit:
    """The engines that suit the submodel are tried in turn, until one's draws pass their checks."""

    def __init__(
        self, submodel: Submodel, link: Sequence[str], ess: int, context: Context, patience: float = IMPATIENT
    ) -> None:
        self.submodel, self.link, self.ess, self.context = submodel, tuple(link), ess, context
        self.patience, self.profile = patience, Profile.of(submodel, len(link))
        self._engine = self._engines()[0]
        self.log_tilt: Function = lambda link: np.zeros(len(link))  # that its unweighted draws still carry
        self._posterior: Posterior | None = None
        self._elsewhere: Future | None = None
        self._importance: Importance | None = None
        self._particles_seen: np.ndarray | None = None  # chains start among them, in the modes that they met

    @property
    def is_slow(self) -> bool:
        """Whether the fit is yet to be made, and worth a process of its own."""
        if self._posterior or self._elsewhere:
            return False
        if self._engine == "nuts":
            return not self._chains().is_stored(self.first_count // CHAINS)
        return self._engine in ("importance", "metropolis") and self.profile.work > SLOW_WORK

    @property
    def first_count(self) -> int:
        if self._engine == "smc":
            return particles_wanted(self.ess)
        each = (
            COUNT_DRAWS if self._engine == "nuts" and self.profile.has_counts else FIRST_DRAWS[self._engine]
        )
        return draws_wanted(each * self.ess, self.ess, len(self.submodel.parameters))

    def compile_ahead(self) -> None:
        if self._engine == "nuts" and self.is_slow:
            self._chains().compile()

    def send(self, recipe: Recipe) -> None:
        """To the context's executor. A fit gives the same numbers wherever it is made."""
        assert self.context.executor
        task = partial(_fitted, recipe, self.link, self.ess, self.context.seed, self.patience)
        self._elsewhere = self.context.executor.submit(task)

    def fit(self) -> Posterior:
        if not self._posterior and self._elsewhere and not self._elsewhere.cancel():
            self.context.report(f"{self.submodel.name}: sampling in another process", 0)
            with suppress(BrokenExecutor):  # the fit is then made here
                self._engine, self._posterior, stored = self._elsewhere.result()
                for key, arrays in stored.items():
                    self.context.store[key] = arrays
        for engine in () if self._posterior else self._engines():
            if engine == "metropolis" and self._posterior:
                continue  # where particles failed their checks, one proposal would only hide the cause
            self._engine = engine
            with suppress(Stalled):
                self._posterior = lengthened(self._sampled, [self.first_count], self.ess, self.patience)
                # Proposals have had the target retuned for as long as that helped, so its flaw would remain.
                is_final = engine == "metropolis" and self._posterior.sample.stages[0].table.flaw
                if is_final or judge_all(self._posterior).trusted:
                    break
        assert self._posterior
        return self._posterior

    def draws(self, count: int) -> Drawn:
        """About that many, or all that were imported, by the engine that `fit` settled on."""
        submodel, rng = self.submodel, self.context.rng(self.submodel.fingerprint, self._engine)
        if self._engine == "importance":
            return self._proposed(count, rng)
        if self._engine == "direct":
            table = submodel.draws(rng, count)
            assert table
            if log_tilt := table.log_tilt:
                self.log_tilt = log_tilt
                return replace(table, log_tilt=None), log_tilt(table.link)
        elif self._posterior and len(self._posterior.weights) == count:
            table = self._posterior.sample.stages[0].table
        elif self._engine == "exact":
            table = self._exact(count, rng)
        elif self._engine == "metropolis":
            table = self._proposed(count, rng)[0]
        elif self._engine == "smc":
            table = self._particles(count, rng)
        else:
            chains = self._chains()
            table = chains.table(chains.alone(count // CHAINS), "NUTS", submodel.parameters)
        return table, np.zeros(len(table.link))

    def link_draws(self) -> np.ndarray:
        """Equally weighted."""
        atoms, weights = self.fit().sample.atoms, self.fit().weights
        return (
            atoms[resampled(weights, int(kish(weights)), self.context.rng("resample"))]
            if np.ptp(weights)
            else atoms
        )

    def is_sound(self) -> bool:
        """Whether the draws give at least a rough picture of the link."""
        posterior = self.fit()
        r_hat = np.fmax.reduce([posterior.sample.r_hats[name] for name in self.link], initial=1)
        ess = np.fmin.reduce(posterior.precision(self.link)["ess"], initial=np.inf)
        return bool(r_hat < SOUND_R_HAT and ess > SOUND_ESS and not posterior.sample.stages[0].table.flaw)

    def _engines(self) -> list[str]:
        profile = self.profile
        if profile.role == "draws" or not profile.has_data:
            return ["direct"]
        target = self.submodel.target()
        assert target
        if not target.size + target.counts:
            return ["exact", "nuts"]
        if profile.costly and not profile.has_counts:
            return ["importance", "nuts"]
        is_few = profile.size + profile.link_size <= FEW_UNKNOWNS and not profile.has_counts
        proposals = ["metropolis"] * (is_few and self._is_as_written(target.for_particles()))
        return [*["smc"] * profile.is_small, *proposals, "nuts"]

    def _is_as_written(self, target: Target | None) -> bool:
        """Whether it has the form that chains begin with."""
        return bool(target and (first := self.submodel.target()) and target.form == first.form)

    def _sampled(self, counts: list[int]) -> tuple[Posterior, Posterior]:
        table, log_factor = self.draws(counts[0])
        posterior = Posterior(single_stage(self.submodel.name, self.link, table), normalised(-log_factor))
        return posterior, posterior

    def _chains(self) -> Chains:
        target = self.submodel.target()
        assert target
        name = digest(self.submodel.fingerprint, "alone")
        return Chains(target, name, self.submodel.name, self.context, starts=self._particles_seen)

    def _particles(self, count: int, rng: np.random.Generator, target: Target | None = None) -> Table:
        target = target or ((whole := self.submodel.target()) and whole.for_particles())
        assert target
        product = Product([Member(target, tuple(range(len(self.link))), ())])

        def path(vectors: np.ndarray) -> np.ndarray:
            return np.concatenate(product.log_terms(vectors)[:2])

        particles = Particles.start(
            partial(product.prior_draws, rng), path, count // SNAPSHOTS, product.discrete, rng
        )
        particles.temper(path, partial(self.context.report, f"{self.submodel.name}: tempering"))
        if product.flaw(particles.points) and (better := product.retuned(particles.points)):
            if better[0].counts != product.counts or better[0].members[0].target.work > SMALL_WORK:
                raise Stalled("the form that it needs is too large for particles")
            return self._particles(count, rng, better[0].members[0].target)
        self._particles_seen = particles.points if self._is_as_written(target) else None
        if better := product.recentred(particles.points):
            product, points = better  # which `path` follows
            particles.recentre(path, points)
        vectors = particles.draws(path, count)
        return self._table("tempered SMC", product, vectors, rng)

    def _exact(self, count: int, rng: np.random.Generator) -> Table:
        """Where all that is unknown is drawn forwards, or has been summed out."""
        target = self.submodel.target()
        assert target
        vectors = np.tile(target.start(rng, np.zeros(0)), (count, 1))  # raises if the data are impossible
        if target.flaw(vectors) and (better := target.retuned(vectors)):
            if better[0].counts:
                raise Stalled("its latent counts must be sampled")
            target = better[0]
        return self._table("independent draws", target, vectors, rng, "independent")

    def _proposed(self, count: int, rng: np.random.Generator) -> Drawn:
        """A costly likelihood keeps its weights, which waste no evaluation. Others give equal ones."""
        submodel, context = self.submodel, self.context
        context.report(f"{submodel.name}: importance sampling", 0)
        if not self._importance:
            target = submodel.target()
            assert target
            own = context.rng(submodel.fingerprint, "proposals")
            self._importance = Importance(target, own, thrifty=self._engine == "importance")
        target = self._importance.target
        if self._engine == "importance":
            vectors, log_weights = self._importance.weighted(count)
            return self._table("importance sampling", target, vectors, rng, "independent"), -log_weights
        vectors = self._importance.chains(count, rng)
        return self._table("independence Metropolis", target, vectors, rng), np.zeros(count)

    def _table(
        self,
        method: str,
        target: Target | Product,
        vectors: np.ndarray,
        rng: np.random.Generator,
        origin: Origin = "populations",
    ) -> Table:
        link, values = target.values(rng, vectors)
        table = Table(method, link, self.submodel.parameters, values, origin)
        chains = POPULATIONS if origin == "populations" else table.chains
        return replace(table, chains=chains, flaw=target.flaw(vectors), notes=target.notes)


def _fitted(
    recipe: Recipe, link: Sequence[str], ess: int, seed: int, patience: float
) -> tuple[str, Posterior, dict[str, Arrays]]:
    store: dict[str, Arrays] = {}
    with threadpool_limits(1, "blas"):
        own = OwnFit(recipe(), link, ess, Context(seed, store), patience)
        posterior = own.fit()
    return own._engine, posterior, store
