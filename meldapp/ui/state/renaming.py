"""Lets a run outlive the renaming of its submodels, which changes no number."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

from meldapp.melding.comparisons.run import Run
from meldapp.study.spec.study import Study


@lru_cache(maxsize=32)
def fingerprint_without_names(study: Study) -> str:
    return replace(study, entries=tuple(replace(entry, name="") for entry in study.entries)).fingerprint


def renamed(run: Run, names: Sequence[str]) -> Run:
    new = dict(zip(run.priors.names, names, strict=True))
    if all(old == name for old, name in new.items()):
        return run

    def parameters(own: Sequence[str]) -> tuple[str, ...]:
        """One that several submodels have is spelt `name (submodel)`."""
        parts = (name.partition(" (") for name in own)
        return tuple(f"{a} ({new[b[:-1]]})" if b[:-1] in new else a + bracket + b for a, bracket, b in parts)

    def with_sample(each: Any) -> Any:
        if not each:
            return each
        stages = tuple(
            replace(
                stage,
                submodel=" + ".join(new.get(part, part) for part in stage.submodel.split(" + ")),
                table=replace(stage.table, names=parameters(stage.table.names)),
            )
            for stage in each.sample.stages
        )
        return replace(each, sample=replace(each.sample, stages=stages))

    scales = tuple(replace(scale, names=parameters(scale.names)) for scale in run.priors.scales)
    return replace(
        run,
        priors=replace(run.priors, names=tuple(names), scales=scales),
        draws=tuple(map(with_sample, run.draws)),
        alone=tuple(map(with_sample, run.alone)),
        normal={variant: replace(a, posterior=with_sample(a.posterior)) for variant, a in run.normal.items()},
        cuts={m: with_sample(cut) for m, cut in run.cuts.items()},
    )
