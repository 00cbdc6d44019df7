"""Compare: the melded posterior beside each submodel alone, the normal approximations and other runs."""

from dataclasses import replace

import pandas as pd
from markupsafe import Markup

from meldapp.melding.comparisons import conflict
from meldapp.plots.charts.posteriors import LIVE, views_of
from meldapp.plots.palette import MELDED
from meldapp.plots.series import Series, compared, normal_notes
from meldapp.plots.text import markup
from meldapp.plots.text.markup import button, notice, tag
from meldapp.ui.state.state import State
from meldapp.ui.tabs.tab import Tab
from meldapp.ui.widgets.html import Html
from meldapp.ui.widgets.live import LivePosteriors
from meldapp.ui.widgets.picker import PairPicker
from meldapp.ui.widgets.story import simulated_tag

KEY = (
    "Bars are medians and 95% intervals, and contours hold 50% and 95%. “Normal” is the two-stage "
    "approximation, which carries one submodel's posterior over as a normal density."
)


class CompareTab(Tab):
    title = "Compare"

    def __init__(self, state: State) -> None:
        super().__init__(state)
        self._trust, self._legend, self._table, self._notes = (
            Html(on_action=self.act),
            Html(),
            Html(),
            Html(on_action=self.act),
        )
        self._picker = PairPicker("Parameter")
        self._picker.param.watch(self.redraw, "changed")
        self._plots = LivePosteriors(state, "")
        self._rows: dict[str, pd.DataFrame] = {}
        self.layout[:] = [self._picker, self._trust, self._legend, self._plots, self._table, self._notes]

    def draw(self) -> None:
        state, run = self.state, self.state.run
        self._picker.layout.visible = bool(run)
        if not run:
            self._plots.draw([], [], intervals=True)
            for pane in (self._legend, self._table, self._notes):
                pane.show("")
            return
        self._picker.offer(run.posterior.names, run.priors.link, state.label)
        names = self._picker.names
        series = [replace(each, shown=tuple(names)) for each in self._series() if any(map(each.has, names))]
        rows = len(series) + 6
        self._plots.draw(
            views_of(names),
            series,
            intervals=True,
            height=f"clamp({2.25 * rows}rem, 100vh - 30rem, {3 * rows}rem)",
        )
        entries = [] if state.stale else [(LIVE, MELDED, "solid")]
        entries += [(each.label, each.colour, each.dash) for each in series if each.has_curve]
        self._legend.show(tag("div", markup.legend(entries), simulated_tag(state.shown.study), cls="row"))
        self._rows = {
            each.caption: each.posterior.summary(own)
            for each in series
            if (own := [name for name in names if name in each.posterior.sample.columns])
        }
        notes = [
            notice("rough", text) for text in [conflict.warning(run.priors.names, run.conflicts)] if text
        ]
        notes += [notice("doubtful", f"{s.label}: {s.verdict.sentence}") for s in series if not s.trusted]
        notes += [notice("info", text) for text in normal_notes(run)]
        self._notes.show(
            tag(
                "div",
                *notes,
                *(tag("p", note, cls="muted") for note in (KEY, run.reason, *run.notes)),
                self._cut_offer(),
                cls="stack",
            )
        )

    def follow(self) -> None:
        state = self.state
        if not state.run:
            advice = "Press Run. The melded posterior will appear here, beside each submodel alone."
            self._trust.show(markup.placeholder("Nothing to compare yet", advice))
            return
        self._trust.show(self.trust_notice(self._picker.names))
        self._plots.follow()
        names, rows = self._picker.names, self._rows
        if live := state.live_with(names):
            posterior, verdict = live
            rows = {LIVE + ("" if verdict.trusted else " (unreliable)"): posterior.summary(names), **rows}
        table = pd.concat(rows, names=["result"]).reset_index()
        table = pd.concat([table[table["parameter"] == name] for name in names])
        labels = table["parameter"].map(state.symbol).where(~table["parameter"].duplicated(), "")
        table = table.drop(columns="parameter")
        table.insert(0, "parameter", labels)
        self._table.show(markup.table(table, text_columns=2))

    def act(self, verb: str, rest: str) -> None:
        if verb != "cut":
            super().act(verb, rest)
        elif self.state.run and not self.state.stale:
            self.state.set_options(cut=sorted({*self.state.run.cuts, int(rest)}))
            self.state.start()

    def _cut_offer(self) -> Markup:
        run = self.state.run
        offers = [
            button(f"Cut from {name}", f"cut {m}")
            for m, name in enumerate(run.priors.names)
            if m not in run.cuts
        ]
        question = tag(
            "span",
            "How does melding differ from cut()? Run again, with the link from one submodel alone:",
            cls="muted",
        )
        return tag("div", question, *offers, cls="row") if offers and not self.state.stale else markup.EMPTY

    def _series(self) -> list[Series]:
        state, run = self.state, self.state.run
        same = [r for r in state.records if r.study.fingerprint == state.shown.study.fingerprint]
        curved = state.shown if state.stale else None  # the sliders then have no posterior to draw
        by_pool = {}  # the run on show, or else the latest
        for r in (*same, state.shown):
            if r.run and not r.tops_up:
                pool = r.pool.describe(run.priors.names)
                label = f"{r.title} · {pool}"
                by_pool[pool] = Series("melded", label, r.run.posterior, MELDED, has_curve=r is curved)
        return [*by_pool.values(), *compared(run)[1:]]
