"""The reference tables, from long JAGS runs on the real data."""

import pandas as pd
import pytest

from meldapp.melding.model.pooling import Pool
from meldapp.melding.results.checks import judge
from meldapp.study.spec.storage import load

POOLS = {
    "poe": Pool.of("poe", None, 2),
    **{f"{rule} {w}": Pool.of(rule, (w, 1 - w), 2) for rule in ("linear", "log") for w in (0.25, 0.5, 0.75)},
    **{f"dictatorial {m + 1}": Pool.dictator(m, 2) for m in (0, 1)},
}
MATCH = 0.15  # reference sd


def real_study(name, shared):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MELDAPP_DATA", str(shared / "data"))
        study = load(name)
    assert not study.simulated
    return study


def rows(name, shared, result):
    table = pd.read_csv(shared / "reference" / f"{name}.csv", index_col="parameter")
    return table[table.result == result]


def assert_matches_reference(posterior, expected):
    names = list(expected.index)
    verdict = judge(posterior, names)
    assert verdict.trusted, verdict.sentence
    errors = (posterior.summary(names) - expected)[["mean", "sd"]].div(expected.sd, axis=0)
    assert (abs(errors) < MATCH).all(axis=None), errors
