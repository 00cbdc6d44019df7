"""The plan follows from structure alone, so these tests build no model."""

import pytest

from meldapp.errors import MeldError
from meldapp.melding.model.links import Links
from meldapp.melding.samplers.plan import Profile, Sampler, plan

SMALL, FUNCTION = Profile("small", "founder", size=3), Profile("function", "deterministic", size=3)
LARGE, COUNTS = Profile("large", "founder", size=200), Profile("counts", "founder", size=80, has_counts=True)
BIG_FUNCTION, PRIOR = Profile("big", "deterministic", size=200), Profile("prior", "stochastic", False, size=3)
DRAWS, OPINION = Profile("draws", "draws"), Profile("opinion", "founder", False, is_opinion=True, exact=True)
BATCH = Profile("batch", "founder", exact=True, costly=True, work=10_000)
LIGHT_BATCH = Profile("batch", "founder", exact=True, work=200)


def steps(*profiles, links=None, **asked):
    return plan(profiles, links or Links.common(len(profiles), 1), Sampler(**asked))


@pytest.mark.parametrize(
    ("profiles", "samplers", "later"),
    [
        ((SMALL, FUNCTION, OPINION), ["smc", "bridge", "joint"], ["exact"]),
        ((FUNCTION, FUNCTION), ["smc", "bridge", "own"], ["estimated"]),
        ((SMALL, DRAWS), ["own", "smc"], ["importance"]),
        ((LARGE, DRAWS), ["own", "smc"], ["chain"]),
        ((LARGE, LARGE), ["joint", "own"], []),
        ((PRIOR, BIG_FUNCTION), ["own", "tilted", "own", "joint"], ["importance"]),
        ((COUNTS, LARGE), ["own", "tilted", "joint"], ["chain"]),
        ((BATCH, BATCH), ["importance", "joint"], ["exact", "exact"]),
        ((LIGHT_BATCH,) * 10, ["smc", "bridge", "joint"], ["exact"] * 10),
        ((LIGHT_BATCH,) * 100, ["importance", "smc", "bridge", "joint"], ["exact"] * 100),
    ],
)
def test_the_automatic_plan(profiles, samplers, later):
    found = steps(*profiles)
    assert [step.sampler for step in found] == samplers
    assert [how for _, how in found[0].later] == later


@pytest.mark.parametrize("method", ["joint", "gibbs"])
def test_a_named_method_has_no_other_to_fall_back_on(method):
    assert [step.sampler for step in steps(SMALL, FUNCTION, method=method)] == [method]


def test_the_leaves_of_a_chain_go_first_side_by_side():
    first = steps(LARGE, COUNTS, SMALL, links=Links(((0,), (0, 1), (1,))))[0]
    assert (first.first, first.later) == ((0, 2), ((1, "chain"),))


def test_many_units_are_fitted_apart_and_joined_under_their_centre():
    links = Links((tuple(range(20)), *((k,) for k in range(20))))
    first = steps(PRIOR, *[LARGE] * 20, links=links)[0]
    assert (first.sampler, first.first, {how for _, how in first.later}) == ("tilted", (0,), {"estimated"})


def test_part_of_the_link_cannot_go_first():
    with pytest.raises(MeldError, match="small has only part of the link"):
        steps(SMALL, LARGE, SMALL, links=Links(((0,), (0, 1), (1,))), order=(0,))
