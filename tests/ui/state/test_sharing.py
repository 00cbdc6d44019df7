import pytest

from meldapp.study.spec.study import Entry, Study
from meldapp.ui.state import address, sharing

MODELS = {
    "left.bug": b"model { a ~ dnorm(0, 1) }",
    "middle.bug": b"model { a ~ dnorm(0, 1); b ~ dnorm(0, 1) }",
    "right.bug": b"model { b ~ dnorm(2, 1) }",
}


@pytest.fixture
def chain(state, workers):
    state.open("chain", Study(entries=tuple(Entry(path, model=path) for path in MODELS), files=MODELS))
    for name in "ab":
        workers.work()
        assert sharing.partly_shared(state.study, state.preview.descriptions)[0] == name
        state.edit(sharing.with_link(state.study, name, state.preview.descriptions))
    workers.work()
    return state


def test_two_clicks_make_a_chain_whose_log_weights_are_free(chain):
    assert chain.preview.priors.links.views == ((0,), (0, 1), (1,))
    assert chain.pool.weights == (0.5, 0.5, 0.5)
    chain.set_weight(0, 1)
    assert chain.pool.weights == (1, 0.5, 0.5)
    chain.set_pool(rule="linear")
    chain.set_pool(rule="log")
    assert chain.pool.weights == (0.5, 0.5, 0.5)


def test_a_submodel_can_drop_a_link_but_not_its_last(chain):
    assert sharing.toggled(chain.study, 1, "a").entries[1].shares == ("b",)
    assert sharing.toggled(chain.study, 0, "b").entries[0].shares == ()
    assert sharing.toggled(chain.study, 0, "a").entries[0].shares == ("a",)


def test_options_that_a_method_ignores_are_dropped_and_a_link_carries_the_rest(visit, state):
    state.set_options(order=[1], factorisation="root", cut=[0])
    state.set_options(method="smc")
    other = visit("other")
    address.follow(other, address.query(state))
    assert other.options == {"cut": [0], "method": "smc", "order": [1]}
