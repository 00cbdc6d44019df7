"""A cancel replaces the worker, which a later test would wait for. So this file comes last."""

import pytest

pytestmark = pytest.mark.xdist_group("browser")


def test_simulated_data_are_called_so_and_a_run_can_be_cancelled(regular):
    (visitor := regular).tab("Meld")
    visitor.choose("Study", "H1N1")
    visitor.sees("simulated data")
    visitor.sees("follows the authors' program")
    visitor.sees("in view)")
    visitor.click("Run")
    visitor.sees("ICU: warming up")
    visitor.choose("Pooling rule", "Dictatorial")  # the page is live meanwhile
    visitor.sees("One submodel's prior replaces all the others")
    visitor.click("Cancel")
    visitor.tab("Runs")
    visitor.sees("cancelled")
