"""The paper's motifs, split and melded back. They are linear and normal, so the posterior is known."""

import numpy as np
import pytest

import meldapp
from tests.melding.studies import assert_matches
from tests.study.splits import splitter_of

DATA = {"y1": 1.2, "y2": -0.4}
# node → (its parent, its precision)
SIDES = {"y1": ("psi1", 2), "psi2": ("phi", 1), "y2": ("psi2", 2)}
MOTIFS = {
    "chain": {"psi1": (None, 1), "phi": ("psi1", 2), **SIDES},
    "tail to tail": {"phi": (None, 1), "psi1": ("phi", 2), **SIDES},
}


def split(motif, **options):
    lines = (f"{node} ~ dnorm({parent or 0}, {precision})" for node, (parent, precision) in motif.items())
    return splitter_of("\n".join(["model {", *lines, "}"]), DATA).split(["phi"], **options).study


def joint_posterior(motif):
    """Each node's step from its parent adds a term to the joint precision."""
    names = [*(name for name in motif if name not in DATA), *DATA]
    steps = np.array([[(n == node) - (n == motif[node][0]) for n in names] for node in names])
    precision = steps.T @ np.diag([motif[node][1] for node in names]) @ steps
    covariance = np.linalg.inv(precision[:-2, :-2])
    means = -covariance @ precision[:-2, -2:] @ list(DATA.values())
    return dict(zip(names, zip(means, np.sqrt(covariance.diagonal()), strict=True), strict=False))


@pytest.mark.parametrize("method", ["multistage", "gibbs", "joint", "smc"])
@pytest.mark.parametrize(("name", "rule"), [("chain", "dictatorial"), ("tail to tail", "poe")])
def test_motifs_meld_back_under_every_sampler(name, rule, method):
    study = split(MOTIFS[name])
    assert (study.rule, study.names) == (rule, ["y1", "y2"])
    assert_matches(meldapp.meld(study, method=method).melded._posterior, joint_posterior(MOTIFS[name]))


def test_a_flat_share_of_the_prior_melds_back_and_the_joint_fit_agrees():
    result = meldapp.meld(split(MOTIFS["chain"], prior="poe"), joint=True)
    for fit in (result.melded, result.joint):
        assert_matches(fit._posterior, joint_posterior(MOTIFS["chain"]))
