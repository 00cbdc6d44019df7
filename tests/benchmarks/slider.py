"""Slider to repaint on h1n1, posterior included, beside a bare Panel page: python -m tests.benchmarks.slider

Each step is one arrow key on the weight slider. Its time runs from the key event to the last plot's repaint.
The two pages take turns, so that both meet the same load.
"""

import statistics
import tempfile
from pathlib import Path

from tests.browser.driving import Visitor, browsing, serving

STEPS = 40
QUIET = 400  # ms without a repaint, after which a step counts as over

WATCH = """() => {
  window.painted = []
  for (const view of Bokeh.index.all_views()) view.repainted?.connect(() => painted.push(performance.now()))
  for (const name of ["keydown", "pointerdown", "pointerup"]) {
    window.addEventListener(name, () => (window[name] = performance.now()), true)
  }
}"""
SETTLED = f"""(since) => new Promise((done) => {{
  const timer = setInterval(() => {{
    const last = window.painted.at(-1) ?? 0
    if (last < window[since] || performance.now() - last < {QUIET}) return
    clearInterval(timer)
    done(last - window[since])
  }}, 100)
}})"""


def step(visitor, key):
    visitor.page.keyboard.press(key)
    return visitor.page.evaluate(SETTLED, "keydown")


def compare(label, ours, bare):
    for visitor in (ours, bare):
        visitor.page.get_by_role("slider").first.focus()
    keys = ["ArrowRight"] * (STEPS // 2) + ["ArrowLeft"] * (STEPS // 2)
    times = [(step(ours, key), step(bare, key)) for key in keys]
    mine, floor = (statistics.median(column) for column in zip(*times, strict=True))
    print(f"{label}: {mine:.0f} ms, bare page {floor:.0f} ms, ratio {mine / floor:.2f}")


def fast_drag(visitor):
    visitor.drag(0, 0.05, 0.95, steps=90)
    whole = visitor.page.evaluate(SETTLED, "pointerdown")
    drag, frames = visitor.page.evaluate(
        "[pointerup - pointerdown, painted.filter((t) => t > pointerdown && t < pointerup).length / 6]"
    )
    visitor.sees("0.95")
    print(f"Drag of {drag:.0f} ms: {frames:.0f} repaints, the last {whole - drag:.0f} ms after release")
    visitor.drag(0, 0.95, 0.5)


def main():
    with (
        tempfile.TemporaryDirectory() as home,
        serving(["panel", "serve", "meldapp/app.py"], Path(home, "app.log"), MELDAPP_HOME=home) as (app, _),
        serving(["panel", "serve", "tests/benchmarks/bare_page.py"], Path(home, "bare.log")) as (floor, _),
        browsing() as browser,
    ):
        ours, bare = Visitor(browser, f"{app}/app?study=h1n1"), Visitor(browser, floor)
        ours.sees("in view")
        ours.click("Run")
        for visitor in (ours, bare):
            visitor.wait_for_layer("melded", "x.length > 0")
            visitor.page.wait_for_timeout(2_000)
            visitor.page.evaluate(WATCH)
        compare("Idle", ours, bare)
        fast_drag(ours)
        ours.page.get_by_text("Run settings").click()
        ours.fill("Effective draws", "50000")
        ours.click("Run")
        ours.sees("Cancel")
        ours.page.wait_for_timeout(10_000)  # until it has its cores
        compare("During a run", ours, bare)
        ours.click("Cancel")  # which shows that the run lasted throughout


if __name__ == "__main__":
    main()
