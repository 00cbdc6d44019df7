"""A new session's first plots on a warm server, beside a bare page: python -m tests.benchmarks.first_plot

Each visit is by a new browser profile. Its time runs from the request to the melded posterior on screen.
"""

import statistics
import tempfile
from pathlib import Path

from tests.browser.driving import LAYERS, PATIENCE, browsing, serving

VISITS = 9
PLOTS = 2  # the prior and the posterior of the opening example
PAINTED = f"""() => {{
  const plots = [...(window.Bokeh?.index?.all_views() ?? [])].filter((view) => view.repainted)
  const bare = plots.length == {PLOTS} && plots.every((view) => view.has_finished())
  const ours = !plots.length && ({LAYERS})().some((layer) => layer.name == "melded")
  return (bare || ours) && performance.now()
}}"""


def visit(browser, url):
    with browser.new_context(viewport={"width": 1366, "height": 768}) as context:
        (page := context.new_page()).goto(url, wait_until="commit")
        return page.wait_for_function(PAINTED, polling=20, timeout=PATIENCE).json_value()


def main():
    with (
        tempfile.TemporaryDirectory() as home,
        serving(
            ["panel", "serve", "meldapp/app.py"], Path(home, "app.log"), cold=True, MELDAPP_HOME=home
        ) as (app, _),
        serving(["panel", "serve", "tests/benchmarks/bare_page.py"], Path(home, "bare.log"), cold=True) as (
            bare,
            _,
        ),
        browsing() as browser,
    ):
        urls = f"{app}/app", f"{bare}/bare_page?plots={PLOTS}"
        _, *times = ([visit(browser, url) for url in urls] for _ in range(1 + VISITS))  # the first warms up
        ours, floor = map(statistics.median, zip(*times, strict=True))
        print(f"First plots: {ours:.0f} ms, bare page {floor:.0f} ms, ratio {ours / floor:.2f}")


if __name__ == "__main__":
    main()
