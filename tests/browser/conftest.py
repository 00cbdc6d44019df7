import pytest

from tests.browser.driving import Visitor, browsing, find_chromium, serving


@pytest.fixture(scope="package")
def browser():
    if not find_chromium():
        pytest.skip("needs Chromium on PATH, or its path in CHROMIUM")
    with browsing() as launched:
        yield launched


@pytest.fixture(scope="package")
def server(browser, tmp_path_factory):
    log = tmp_path_factory.mktemp("server") / "log"
    with serving(["panel", "serve", "meldapp/app.py"], log, MELDAPP_DATA="") as (url, process):
        yield f"{url}/app", process, log


@pytest.fixture
def visitor(browser, server):
    """Every test also shows that the page works offline, with no error in the browser or the server."""
    url, _, log = server
    seen = len(log.read_text())
    visitor = Visitor(browser, url)
    visitor.sees("Pooled")
    yield visitor
    visitor.page.close()
    assert visitor.errors == []
    assert "Traceback" not in log.read_text()[seen:]
