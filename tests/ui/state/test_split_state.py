import pytest

from meldapp.runs.split_jobs import Choice
from meldapp.ui.state.split_state import Splitting

MODEL = b"model { a ~ dnorm(0, 1); b ~ dnorm(a, 1); y ~ dnorm(a, k); z ~ dnorm(b, 1) }"


@pytest.fixture
def splitting(state):
    return Splitting(state)


def test_data_can_follow_their_model(splitting, workers):
    splitting.upload({"d.csv": b"y,z,k\n1,2,3\n"})
    assert splitting.sorting and not splitting.refusal  # the server itself has not looked at it
    workers.work()
    assert "None of these files is a BUGS model" in splitting.refusal
    splitting.upload({"m.bug": MODEL, "n.bug": MODEL})
    workers.work()
    assert "both models" in splitting.refusal and not splitting.study
    splitting.upload({"m.bug": MODEL})
    workers.work()
    assert "k is not in the data" in splitting.attempt.problem and not splitting.refusal
    splitting.upload({"d.csv": b"y,z,k\n1,2,3\n"})
    workers.work()
    assert {each.link for each in splitting.attempt.suggestions} == {("a",), ("b",)}


def test_only_the_newest_choice_can_be_opened(splitting, state, workers):
    splitting.upload({"m.bug": MODEL, "d.csv": b"y,z,k\n1,2,3\n"})
    workers.work()
    splitting.toggle("a")
    workers.work()
    splitting.toggle("a")
    splitting.toggle("b")
    splitting.open_parts()
    assert state.key == "two-normals" and len(workers.waiting) == 1
    workers.work()
    splitting.open_parts()
    assert (state.study.link, state.study.names) == (("b",), ["y", "z"])


def test_it_starts_from_the_current_studys_own_split(splitting, state, workers):
    state.open("tall-data")
    workers.waiting.clear()  # the study's preview
    splitting.follow_study()
    workers.work()
    assert splitting.choice == Choice(("beta",), 5)
    splitting.choose(batches=2)
    splitting.follow_study()
    workers.work()
    assert len(splitting.attempt.split.study.entries) == 2


@pytest.mark.parametrize("answered", [True, False])
def test_the_work_survives_a_reload_and_is_the_visitors_own(splitting, state, visit, workers, answered):
    splitting.upload({"m.bug": MODEL, "d.csv": b"y,z,k\n1,2,3\n"})
    workers.work()
    splitting.toggle("b")
    workers.work() if answered else workers.waiting.clear()
    again = Splitting(visit(backend=state.backend))
    again.follow_study()
    workers.work()
    again.open_parts()
    assert again.is_open and again.state.study.link == ("b",)
    assert Splitting(visit("another", state.backend)).study is None


def test_a_reload_does_not_go_back_to_the_studys_own_link(splitting, state, visit, workers):
    state.open("tall-data")
    workers.waiting.clear()
    splitting.follow_study()
    workers.work()
    splitting.choose(batches=2)
    workers.work()
    (reloaded := visit(backend=state.backend)).open("tall-data")
    (again := Splitting(reloaded)).follow_study()
    assert again.choice == Choice(("beta",), 2) and not again.busy
