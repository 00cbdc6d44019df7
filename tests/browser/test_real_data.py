"""The four examples with reference tables, run from the page on the real data."""

import pandas as pd
import pytest

from tests.browser.driving import ONE_EAGER_WORKER, Visitor, serving
from tests.melding.reference import MATCH, rows

pytestmark = [pytest.mark.long, pytest.mark.xdist_group("browser")]


@pytest.mark.parametrize(
    ("study", "result"), [("hiv", "log 0.5"), ("h1n1", "log 0.5"), ("lapwing", "joint"), ("owls", "joint")]
)
def test_the_pages_draws_are_trusted_and_match_the_reference(browser, shared, tmp_path, study, result):
    settings = {"MELDAPP_DATA": str(shared / "data"), **ONE_EAGER_WORKER}
    with serving(["panel", "serve", "meldapp/app.py"], tmp_path / "log", **settings) as (url, _):
        visitor = Visitor(browser, f"{url}/app?study={study}")
        visitor.meld()
        visitor.tab("Take away")
        with visitor.page.expect_download() as download:
            visitor.click("Melded, as CSV")
        draws, expected = pd.read_csv(download.value.path()), rows(study, shared, result)
        assert visitor.errors == []
    found = pd.DataFrame({"mean": draws[expected.index].mean(), "sd": draws[expected.index].std()})
    errors = (found - expected[["mean", "sd"]]).div(expected.sd, axis=0)
    assert (abs(errors) < MATCH).all(axis=None), errors
