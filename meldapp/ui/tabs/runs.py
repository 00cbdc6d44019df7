"""Runs: progress by stage, and each finished run's diagnostics."""

from markupsafe import Markup

from meldapp.melding.results.checks import judge
from meldapp.melding.results.posterior import Posterior
from meldapp.plots.findings import tables, words
from meldapp.plots.text import markup
from meldapp.plots.text.markup import button, notice, tag
from meldapp.runs.workers import Job
from meldapp.runs.workspace import Record
from meldapp.ui.state.state import State
from meldapp.ui.tabs.tab import Tab
from meldapp.ui.widgets.html import Html
from meldapp.ui.widgets.story import simulated_tag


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
            self._active.visible = True
            self._finished.show("")
            return
        for pane, active in ((self._active, True), (self._finished, False)):
            cards = [self._card(record) for record in records if record.job.active == active]
            pane.show(tag("div", *cards, cls="stack"))
            pane.visible = bool(cards)

    def act(self, verb: str, rest: str) -> None:
        if not (record := next((r for r in self.state.records if _handle(r) == rest), None)):
            return
        if verb == "cancel":
            record.job.cancel()
        elif verb == "show":
            self.state.show(record)
        elif verb == "delete":
            self._diagnostics.pop(record, None)
            self.state.workspace.delete(record)

    def _card(self, record: Record) -> Markup:
        state, job, index = self.state, record.job, _handle(record)
        seconds = f" · {job.seconds:.0f} s" if job.seconds else ""
        facts = f"{record.study.title} · ESS {record.ess:,} · seed {record.seed}{seconds}"
        stale = record.study.fingerprint != state.studies.get(record.key, record.study).fingerprint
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
                else tag("p", waiting(job), cls="muted")
            )
        elif record.run:
            if record not in self._diagnostics:
                self._diagnostics[record] = self._diagnose(record)
            body = self._diagnostics[record]
        else:
            body = notice("doubtful", job.problem) if job.problem else markup.EMPTY
        if record.finished and record is not state.shown:
            head.append(button("Show", f"show {index}"))
        if not job.active and not record.tops_up:
            head.append(button("Delete", f"delete {index}", title=f"Delete {record.title.lower()}"))
        return tag(
            "div", tag("div", *head, cls="row"), body, cls=f"card stack {'current' * (record is state.shown)}"
        )

    def _diagnose(self, record: Record) -> Markup:
        run = record.run
        assert run
        posterior = run.under(record.pool)
        verdict = markup.verdict_notice(judged := judge(posterior, posterior.scalars))
        checks = tag(
            "details",
            tag("summary", "The checks behind this verdict"),
            words.checks(judged, self.state.label),
        )
        if record.tops_up:
            return tag("div", verdict, checks, _stages(posterior), cls="stack")
        table = posterior.summary(posterior.scalars).rename(index=self.state.label).reset_index()
        warnings = [notice("rough", warning) for warning in run.warnings]
        notes = [tag("p", note, cls="muted") for note in run.notes]
        parts = (
            verdict,
            *warnings,
            checks,
            tag("p", run.reason),
            _stages(posterior),
            markup.table(table),
            *notes,
        )
        return tag("div", *parts, cls="stack")


def waiting(job: Job) -> str:
    return f"Waiting: number {job.position} in the queue" if job.status == "queued" else "Starting"


def _handle(record: Record) -> str:
    """Unlike a place in the list, it cannot come to mean another run."""
    return str(id(record))


def _stages(posterior: Posterior) -> Markup:
    return markup.table(tables.stages(posterior), text_columns=2)
