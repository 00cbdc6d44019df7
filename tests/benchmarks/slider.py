"""Slider to paint, posterior included, beside a bare Bokeh page: python -m tests.benchmarks.slider [STUDY]

The study is h1n1 unless it is named, and the bare page has as many plots as ours.
Each step is one arrow key on the weight slider. Its time runs from the key event to the end of the frame that
paints the last plot. The two pages take turns, so that both meet the same load.
"""

import statistics
import sys
import tempfile
from pathlib import Path

from tests.browser.driving import Visitor, browsing, serving

STEPS = 40
RUN_PATIENCE = 1_800_000  # ms
QUIET = 400  # ms without a change, after which a step counts as over

# A message that is posted during a frame's callbacks arrives once that frame has been painted. Our page
# redraws within the input event, so the next frame shows it.
WATCH = """() => {
  window.painted = []
  const channel = new MessageChannel()
  channel.port1.onmessage = () => painted.push(performance.now())
  const afterFrame = () => channel.port2.postMessage(0)
  for (const view of Bokeh.index.all_views()) view.repainted?.connect(afterFrame)
  window.addEventListener("input", () => requestAnimationFrame(afterFrame), true)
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
CURVES = "(nodes) => nodes.map((node) => node.innerHTML)"


def step(visitor, key):
    visitor.page.keyboard.press(key)
    return visitor.page.evaluate(SETTLED, "keydown")


def compare(label, ours, bare):
    for visitor in (ours, bare):
        visitor.page.get_by_role("slider").first.focus()
    times, drawn = [], set()
    for key in ["ArrowRight"] * (STEPS // 2) + ["ArrowLeft"] * (STEPS // 2):
        times.append((step(ours, key), step(bare, key)))
        drawn.add(str(ours.page.locator("[data-layer=melded]").evaluate_all(CURVES)))
    assert len(drawn) > STEPS // 2, "the posterior did not follow"
    mine, floor = (statistics.median(column) for column in zip(*times, strict=True))
    print(f"{label}: {mine:.0f} ms, bare page {floor:.0f} ms, ratio {mine / floor:.2f}")


def main():
    study = sys.argv[1] if len(sys.argv) > 1 else "h1n1"
    with (
        tempfile.TemporaryDirectory() as home,
        serving(
            ["panel", "serve", "meldapp/app.py"], Path(home, "app.log"), cold=True, MELDAPP_HOME=home
        ) as (app, _),
        serving(["panel", "serve", "tests/benchmarks/bare_page.py"], Path(home, "bare.log"), cold=True) as (
            floor,
            _,
        ),
        browsing() as browser,
    ):
        (ours := Visitor(browser, f"{app}/app?study={study}")).meld(RUN_PATIENCE)
        bare = Visitor(browser, f"{floor}/bare_page?plots={ours.find('.canvas .title').count()}")
        for visitor in (ours, bare):
            visitor.wait_for_layer("melded", "x.length > 0")
            visitor.page.wait_for_timeout(2_000)
            visitor.page.evaluate(WATCH)
        compare("Idle", ours, bare)
        ours.page.get_by_text("Run settings").click()
        ours.fill("Effective draws", "50000")
        ours.click("Run")
        ours.sees("Cancel")
        ours.page.wait_for_timeout(10_000)  # until it has its cores
        compare("During a run", ours, bare)
        ours.click("Cancel")  # which shows that the run lasted throughout


if __name__ == "__main__":
    main()
