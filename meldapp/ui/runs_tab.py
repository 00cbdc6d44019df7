"""Runs: progress by stage, and each finished run's diagnostics."""

import numpy as np
from markupsafe import Markup

from meldapp.melding.posterior import Posterior
from meldapp.melding.verdict import judge
from meldapp.plots import markup
from meldapp.plots.markup import button, notice, tag
from meldapp.ui.html import Html
from meldapp.ui.state import Record, State
from meldapp.ui.story import simulated_tag
from meldapp.ui.tab import Tab

STAGE_HEADINGS = [
    "Stage",
    "Method",
    "Draws",
    "Distinct stage-one draws",
    "R-hat",
    "Divergences",
    "Share of error",
]
GLOSSARY = (
    "ESS is the number of independent draws that the result is worth, with every stage counted. R-hat "
    "compares the chains, and should be near 1. MC error is that of the mean, from sampling and from "
    "estimated marginals."
)


class RunsTab(Tab):
    title = "Runs"
    redrawn_by = ("study", "run", "progress")

    def __init__(self, state: State) -> None:
        super().__init__(state)
        self._active, self._finished = Html(on_action=self.act), Html(on_action=self.act)
        self._diagnostics: dict[Record, Markup] = {}
        self.layout[:] = [self._active, self._finished]

    def draw(self) -> None:
        records = self.state.records[::-1]
        if not records:
            advice = "Choose a pool in the sidebar and press Run. Progress and diagnostics will appear here."
            self._active.show(markup.placeholder("No runs yet", advice))
            return
        for pane, active in ((self._active, True), (self._finished, False)):
            pane.show(tag("div", *(self._card(r) for r in records if r.job.active == active), cls="stack"))

    def act(self, verb: str, rest: str) -> None:
        record = self.state.records[int(rest)]
        if verb == "cancel":
            record.job.cancel()
        elif verb == "show":
            if record.key != self.state.key:
                self.state.open(record.key)
            self.state.show(record)

    def _card(self, record: Record) -> Markup:
        state, job, index = self.state, record.job, self.state.records.index(record)
        facts = f"{record.study.title} · ESS {record.ess:,} · seed {record.seed} · {job.seconds:.0f} s"
        stale = record.study.fingerprint != state.studies[record.key].fingerprint
        head = [
            tag("h3", f"{record.title} · {record.pool.describe(record.study.names)}"),
            tag("span", facts, cls="muted grow"),
            simulated_tag(record.study),
            tag("span", "stale", cls="tag simulated") if stale else "",
            tag("span", "on show" if record is state.shown else job.status, cls="tag"),
        ]
        if job.active:
            head.append(button("Cancel", f"cancel {index}"))
            steps = [(step, markup.bar(fraction)) for step, fraction in job.steps.items()]
            body = (
                markup.rows_table(["Step", "Progress"], steps)
                if steps
                else tag("p", "Waiting for a worker…", cls="muted")
            )
        elif record.run:
            head += [] if record is state.shown or record.tops_up else [button("Show", f"show {index}")]
            if record not in self._diagnostics:
                self._diagnostics[record] = self._diagnose(record)
            body = self._diagnostics[record]
        else:
            body = notice("doubtful", job.problem) if job.problem else markup.EMPTY
        return tag(
            "div", tag("div", *head, cls="row"), body, cls=f"card stack {'current' * (record is state.shown)}"
        )

    def _diagnose(self, record: Record) -> Markup:
        run = record.run
        assert run
        posterior = run.under(record.pool)
        verdict = markup.verdict_notice(judge(posterior, posterior.scalars))
        if record.tops_up:
            return tag("div", verdict, _stages(posterior), cls="stack")
        table = posterior.summary(posterior.scalars).rename(index=self.state.label).reset_index()
        warnings = [notice("rough", warning) for warning in run.warnings]
        notes = [tag("p", note, cls="muted") for note in (GLOSSARY, *run.notes)]
        parts = verdict, *warnings, tag("p", run.reason), _stages(posterior), markup.table(table), *notes
        return tag("div", *parts, cls="stack")


def _stages(posterior: Posterior) -> Markup:
    shares = np.nan_to_num(posterior.precision(posterior.sample.link)["stage_shares"]).mean(0)
    rows = []
    for number, (stage, share) in enumerate(zip(posterior.sample.stages, shares, strict=True), start=1):
        r_hat, table = np.fmax.reduce(stage.r_hat), stage.table
        counts = f"{len(table.link):,}", f"{stage.distinct:,}", "–" if np.isnan(r_hat) else f"{r_hat:.3f}"
        rows.append((f"{number}. {stage.submodel}", table.method, *counts, table.divergences, f"{share:.0%}"))
    return markup.rows_table(STAGE_HEADINGS, rows, text_columns=2)
