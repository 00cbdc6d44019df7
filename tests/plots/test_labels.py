from dataclasses import replace

import pytest

from meldapp.melding.results.reweighting import Attempt
from meldapp.melding.results.verdict import Check, verdict_of
from meldapp.plots.text.labels import reason, sentence
from meldapp.study.spec.study import Study


@pytest.mark.parametrize("name", ["R-hat", "long tail"])
def test_a_failure_and_a_caution_both_call_a_parameter_by_its_label(name):
    said = sentence(Study(labels={"tau_b": "Spread"}), verdict_of([Check(name, "tau_b", 2.0)]))
    assert "Spread" in said and "tau_b" not in said


def test_a_sampler_that_was_left_calls_its_parameter_by_its_label(state, workers):
    state.ess = 100
    state.start()
    workers.work()
    study = Study(labels={"a": "α · Intercept", "tau[2]": "Spread"})

    def said(problem):
        attempts = Attempt("Joint NUTS.", problem), Attempt("Multi-stage.", kept=True)
        return reason(study, replace(state.run, draws=(replace(state.run.draws[0], attempts=attempts),)))

    for rule in ("R-hat", "ESS", "tail ESS", "agreement", "estimated densities"):
        for name, shown in (("a", "α"), ("tau[2] (Trial)", "Spread (Trial)"), ("b", "b")):
            assert said(Check(rule, name, 2.0).problem).endswith(f"There, {Check(rule, shown, 2.0).problem}.")
    assert said("a start was not found.").endswith("There, a start was not found.")
