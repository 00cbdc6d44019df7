"""Runs the plan: each sampler in turn, until one's draws pass their checks."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from meldapp.errors import MeldError
from meldapp.melding.engines.smc import Stalled
from meldapp.melding.model.pooling import Pool
from meldapp.melding.results.checks import judge, judge_all
from meldapp.melding.results.reweighting import NO_COMMON_GROUND, Attempt, MeldedDraws
from meldapp.melding.results.verdict import RULES
from meldapp.melding.samplers import coverage, joint, sequential
from meldapp.melding.samplers.multistage import MultiStage
from meldapp.melding.samplers.part import MeldedModel
from meldapp.melding.samplers.plan import Sampler, Step, plan
from meldapp.melding.samplers.sequential import MeldedDensity, Sequential
from meldapp.melding.samplers.stage_one import StageOne, own_posteriors

# A bridge is quick, so it is tried even for a miss that passes: that may be a small, far mode.
WORTH_A_BRIDGE = RULES["coverage of the variance"].limit / 2


def melded(
    model: MeldedModel,
    steps: Sequence[Step],
    pool: Pool,
    others: Sequence[Pool] = (),
    announce: Callable[[MeldedDraws], None] = lambda draws: None,
) -> MeldedDraws:
    """Draws for `pool` that also reach the `others` nearby. If no step passes, those that fail least.

    `announce` hears of draws before their coverage is checked, which may wait for a submodel's own fit.
    """
    runner = _Runner(model, pool, others)
    attempts: list[Attempt] = []
    found: list[tuple[int, float, int, MeldedDraws]] = []
    refusal: MeldError | None = None
    for step, following in zip(steps, [*steps[1:], None], strict=True):
        try:
            draws = (stages := MultiStage(model, step, runner.stage_one(step), pool, others)).run()
        except MeldError as error:
            attempts.append(Attempt(step.reason, str(error)))
            refusal = error if not refusal or isinstance(refusal, Stalled) else refusal
            continue
        if judge(draws.posterior(pool), model.link).trusted:
            announce(draws)
        draws = runner.checked(draws, step, stages.measured)
        failures = judge_all(draws.posterior(pool)).failures
        if [check.name for check in failures] == [
            "coverage of the variance"
        ]:  # a long tail, and no lost mode
            draws = runner.checked(stages.longer(), step, stages.measured)
            failures = judge_all(draws.posterior(pool)).failures
        missed = float(np.nan_to_num(draws.posterior(pool).spread_missed))
        problem = (
            failures[0].problem if failures else f"{missed:.0%} of the variance lay where there were no draws"
        )
        found.append((len(failures), missed, len(attempts), draws))
        attempts.append(Attempt(step.reason, problem))
        may_bridge = following and following.sampler == "bridge" and missed > WORTH_A_BRIDGE
        passed = not min(each[0] for each in found) or all(
            RULES[c.name].mended_by == "user" for c in failures
        )
        if passed and not may_bridge:
            break
    if not found:
        assert refusal
        raise MeldError(NO_COMMON_GROUND) if isinstance(refusal, Stalled) else refusal
    _, _, best, draws = min(found, key=lambda each: each[:3])
    attempts[best] = Attempt(attempts[best].sampler, kept=True)
    return replace(draws, attempts=tuple(attempts))


class _Runner:
    """Holds what one attempt hands to the next: the density that particles run on, and the modes found."""

    def __init__(self, model: MeldedModel, pool: Pool, others: Sequence[Pool]) -> None:
        self.model, self.pool, self.others = model, pool, others
        self._density: MeldedDensity | None = None
        self._sequential: Sequential | None = None
        self._reference: coverage.Reference | None = None

    def stage_one(self, step: Step) -> StageOne:
        model, pool = self.model, self.pool
        before, self._sequential = self._sequential, None
        if step.sampler == "own":
            return own_posteriors(model, step.first)
        if step.sampler == "importance":
            return sequential.around_mode(model, pool)
        if step.sampler not in ("smc", "bridge"):
            return joint.Joint(
                model, step, pool, *(before.particles if before and step.sampler == "joint" else ())
            ).stage_one()
        start = None
        if step.sampler == "bridge":
            if not (found := self._reference or coverage.reference(self.density(), pool, (), "bridge")):
                raise Stalled("no population reached the posterior")
            start = found.proposal
        self._sequential = Sequential(self.density(), pool, self.others, start)
        return self._sequential.stage_one()

    def density(self) -> MeldedDensity:
        if not self._density:
            (step, _) = plan(self.model.profiles, self.model.links, Sampler("smc"))
            self._density = MeldedDensity(self.model, step.first, [self.pool, *self.others])
        return self._density

    def checked(self, draws: MeldedDraws, step: Step, measured: MeldedModel) -> MeldedDraws:
        """A bridge started from the last reference, so every SMC run gets a fresh one."""
        try:
            density = self.density()
        except MeldError:  # some likelihood is unknown, so the check cannot be made
            return draws
        if self._sequential or not self._reference:
            known: list[np.ndarray] = self._sequential.particles if self._sequential else []
            self._reference = coverage.reference(density, self.pool, known, step.sampler)
        return coverage.checked(draws, self._reference, density, measured) if self._reference else draws
