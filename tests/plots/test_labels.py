import pytest

from meldapp.melding.results.verdict import Check, verdict_of
from meldapp.plots.text.labels import sentence
from meldapp.study.spec.study import Study


@pytest.mark.parametrize("name", ["R-hat", "long tail"])
def test_a_failure_and_a_caution_both_call_a_parameter_by_its_label(name):
    said = sentence(Study(labels={"tau_b": "Spread"}), verdict_of([Check(name, "tau_b", 2.0)]))
    assert "Spread" in said and "tau_b" not in said
