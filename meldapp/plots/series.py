"""The results that a run is compared by. The page, the terminal and the report all list them from here."""

from dataclasses import dataclass
from functools import cached_property

from meldapp.errors import MeldError
from meldapp.melding.posterior import Posterior
from meldapp.melding.result import Run
from meldapp.melding.verdict import Verdict, judge
from meldapp.plots.palette import JOINT, MELDED, NEUTRAL, colour

NORMAL_DASHES = {"poe": "dashed", "dictatorial": "dotted"}


@dataclass(frozen=True, eq=False)
class Series:
    name: str  # in the command line's `result` column
    label: str
    posterior: Posterior
    colour: str
    dash: str = "solid"
    has_curve: bool = True

    @cached_property
    def verdict(self) -> Verdict:
        return judge(self.posterior, self.posterior.scalars or self.posterior.names)

    @property
    def trusted(self) -> bool:
        return self.verdict.trusted

    @property
    def caption(self) -> str:
        return self.label + ("" if self.trusted else " (unreliable)")

    def has(self, parameter: str) -> bool:
        return parameter in self.posterior.sample.columns


def compared(run: Run, normal: str | None = None) -> list[Series]:
    """The melded posterior comes first. `normal` keeps only that variant of the approximation."""
    series = [Series("melded", "Melded", run.posterior, MELDED), *alone(run)]
    for m, cut in run.cuts.items():
        name = run.priors.names[m]
        series.append(Series(f"cut from {name}", f"Cut from {name}", cut, colour(m), "dotdash"))
    if run.joint:
        series.append(Series("joint", "Joint model, fitted directly", run.joint, JOINT))
    for variant, found in run.normal.items():
        if found.posterior and normal in (None, variant):
            label = f"Normal, for {found.stands_for}"
            series.append(Series("normal", label, found.posterior, NEUTRAL, NORMAL_DASHES[variant]))
    return series


def alone(run: Run) -> list[Series]:
    pairs = enumerate(zip(run.priors.names, run.alone, strict=True))
    return [Series(name, f"{name} alone", own, colour(m)) for m, (name, own) in pairs]


def normal_variant(run: Run, variant: str | None) -> str:
    """By default, the one that stands for the pool nearer to the run's."""
    if variant is None:
        return "poe" if run.pool.weights[run.normal["dictatorial"].replaced] else "dictatorial"
    if variant not in run.normal:
        raise MeldError(f"There is no normal approximation '{variant}'. Choose poe or dictatorial.")
    return variant


def absences(run: Run, normal: str | None = None) -> list[str]:
    """Why a result is missing from the comparison."""
    return [
        f"No normal approximation for {found.stands_for}. {found.problem}"
        for variant, found in run.normal.items()
        if found.problem and normal in (None, variant)
    ]
