from dataclasses import replace

import pytest

from meldapp import load_study
from meldapp.bundled import example_names
from meldapp.errors import MeldError
from meldapp.study.description import Description
from meldapp.study.spec.study import Entry, Study
from meldapp.ui.state import address
from meldapp.ui.state.link_table import LinkTable, suggested

MODELS = {
    "left.bug": b"model { a ~ dnorm(0, 1) }",
    "middle.bug": b"model { a ~ dnorm(0, 1); b ~ dnorm(0, 1) }",
    "right.bug": b"model { b ~ dnorm(2, 1) }",
}


def guess(*names):
    """Each argument lists a submodel's names, with a * on an array. An empty one is an opinion."""
    study = Study(entries=tuple(Entry(str(m), model="m" * bool(own)) for m, own in enumerate(names)))
    sizes = [{name.strip("*"): 1 + 5 * ("*" in name) for name in own.split()} for own in names]
    return suggested(study, [Description(candidates=tuple(own), sizes=own) for own in sizes]).applied(study)


@pytest.fixture
def chain(state, workers):
    state.open("chain", Study(entries=tuple(Entry(path, model=path) for path in MODELS), files=MODELS))
    workers.work()
    state.edit(suggested(state.study, state.preview.descriptions).applied(state.study))
    workers.work()
    return state


@pytest.mark.parametrize(
    ("names", "own"),
    [
        (("alpha slope", "b_Intercept b_dose"), ["slope", "b_dose"]),
        (("sigma u* theta", "sigma theta"), ["theta", "theta"]),
        (("base lor", "p* sigma logOR", "b_Intercept b_log_or sigma"), ["lor", "logOR", "b_log_or"]),
        (("y* tau mu", "sd effect"), ["mu", "effect"]),
        (("", "sigma rate"), ["rate", "rate"]),
        (("", ""), ["phi", "phi"]),
    ],
)
def test_the_suggestion_pairs_likely_names(names, own):
    study = guess(*names)
    assert [(entry.link or study.link)[0] for entry in study.entries] == own
    assert not study.is_chain


def test_one_step_makes_a_chain_whose_log_weights_are_free(chain):
    assert chain.preview.priors.links.views == ((0,), (0, 1), (1,))
    assert chain.pool.weights == (0.5, 0.5, 0.5)
    chain.set_pool(weights=(1, 0.5, 0.5))
    assert chain.pool.weights == (1, 0.5, 0.5)
    chain.set_pool(rule="linear")
    chain.set_pool(rule="log")
    assert chain.pool.weights == (0.5, 0.5, 0.5)


def test_a_submodel_can_drop_a_link_but_not_its_last(chain):
    table = LinkTable.of(chain.study)
    assert table.with_own(1, "a", "").applied(chain.study).entries[1].shares == ("b",)
    both = table.with_own(0, "b", "pow(a, 2)").applied(chain.study).entries[0]
    assert (both.shares, both.link) == ((), ("a", "pow(a, 2)"))
    for change in (lambda: table.with_own(0, "a", ""), lambda: table.without("a")):
        with pytest.raises(MeldError, match="remove the submodel"):
            change()


def test_a_link_is_never_left_with_the_name_of_another_quantity():
    study = guess("mu other", "effect")
    changed = LinkTable.of(study).with_own(0, "mu", "other").applied(study)
    assert (changed.link, [entry.link for entry in changed.entries]) == (("other",), [(), ("effect",)])
    changed = LinkTable.of(study).with_own(0, "mu", "log(other)").applied(study)
    assert (changed.link, changed.entries[0].link) == (("effect",), ("log(other)",))


@pytest.mark.parametrize("name", example_names())
def test_renaming_a_link_and_back_keeps_what_each_submodel_shares(name):
    study = load_study(name)
    there = LinkTable.of(study).renamed(study.link[0], "renamed").applied(study)
    back = LinkTable.of(there).renamed("renamed", study.link[0]).applied(there)
    assert there.link[0] == "renamed"
    assert LinkTable.of(replace(back, joint=None)) == LinkTable.of(study)
    if study.joint:
        assert there.joint.link == (study.joint.link or study.link)


def test_options_that_a_method_ignores_are_dropped_and_a_link_carries_the_rest(visit, state):
    state.set_options(order=[1], factorisation="root", cut=[0])
    state.set_options(method="smc")
    other = visit("other")
    address.follow(other, address.query(state))
    assert other.options == {"cut": [0], "method": "smc", "order": [1]}
