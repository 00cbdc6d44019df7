"""Adds or edits one submodel. A worker reads each change at once, and what it read is shown alongside."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

import panel as pn
import panel_material_ui as pmui
from panel.viewable import Viewer

from meldapp.errors import MeldError
from meldapp.plots.text import markup
from meldapp.plots.text.markup import button, notice, tag
from meldapp.runs import jobs
from meldapp.runs.workers import Job
from meldapp.study.description import Description
from meldapp.study.spec.study import Entry, Study
from meldapp.study.submodels.opinions import FAMILIES
from meldapp.ui.state.draft import ROLES, Draft
from meldapp.ui.state.state import State
from meldapp.ui.tabs.tab import halves
from meldapp.ui.widgets import cards
from meldapp.ui.widgets.html import Html
from meldapp.ui.widgets.uploads import upload_button

FIELD: dict[str, Any] = {"size": "small", "sizing_mode": "stretch_width", "margin": (6, 0)}
ADVICE = {
    "bugs": "Drop a BUGS or JAGS model with its data, or type the model.",
    "draws": "Drop posterior draws from CODA, CmdStan, R or ArviZ. Add prior draws, or state the prior.",
    "opinion": "Name a distribution, or give a few quantiles to have one fitted.",
}
ORDERS = {"As the file suggests": "auto", "By row (WinBUGS)": "row", "By column (R)": "column"}
SHOWN_FOR = {
    "model": ("bugs",),
    "data": ("bugs", "numpyro"),
    "array_order": ("bugs", "numpyro"),
    "link": ("bugs", "numpyro", "draws"),
    "prior": ("draws", "opinion"),
    "quantiles": ("draws", "opinion"),
    "family": ("draws", "opinion"),
}


class Editor(Viewer):
    def __init__(self, state: State, draft: Draft, on_close: Callable[[], None]) -> None:
        super().__init__()
        self.state, self.draft, self._on_close = state, draft, on_close
        self._checking: Job | None = None
        self._changed_since = self._syncing = False
        kinds = {
            label: kind
            for kind, label in cards.KINDS.items()
            if (kind == "numpyro") == (draft.kind == "numpyro")
        }
        code = {
            "sizing_mode": "stretch_width",
            "margin": (2, 0, 6, 0),
            "indent": 2,
            "styles": {"border": "1px solid #8885"},
        }
        self._fields = {
            "name": pmui.TextInput(label="Name", max_length=80, **FIELD),
            "kind": pmui.RadioButtonGroup(options=kinds, **FIELD),
            "model": pn.widgets.CodeEditor(language="r", height=250, **code),
            "data": pn.widgets.CodeEditor(language="text", height=70, **code),
            "array_order": pmui.Select(label="Arrays in list(…) data are filled", options=ORDERS, **FIELD),
            "prior": pmui.TextInput(
                label="Prior of the link",
                placeholder="dnorm(0, 0.01)",
                helper_text="As in BUGS: dbeta(6, 4), or dnorm(mean, precision). Put ; between components.",
                **FIELD,
            ),
            "quantiles": pmui.TextInput(
                label="Or its quantiles", helper_text="Such as 2.5% 1.2; 50% 2; 97.5% 3.4", **FIELD
            ),
            "family": pmui.Select(
                label="Fit them with", options={"The best family": "", **{f: f for f in FAMILIES}}, **FIELD
            ),
            "shares": pmui.TextInput(
                label="The links that it shares, if not all", placeholder="theta[1]", **FIELD
            ),
            "link": pmui.TextInput(
                label="Its own name for the link, if that differs", placeholder="mu, p[12]", **FIELD
            ),
        }
        for name, widget in self._fields.items():
            widget.param.watch(
                partial(self._typed, name), "value_input" if isinstance(widget, pmui.TextInput) else "value"
            )
        self._captions = {
            "model": Html(tag("span", "Model", cls="muted")),
            "data": Html(tag("span", "Typed data, such as list(y = c(1, 2))", cls="muted")),
        }
        self._files, self._problem = pn.Column(sizing_mode="stretch_width", margin=0), Html(margin=(6, 0))
        self._reading = Html(on_action=self._choose_link)
        self._drop = upload_button(
            "Drop files here, or click to choose",
            self._add_files,
            sizing_mode="stretch_width",
            height=56,
            margin=(6, 0),
            sx={"borderStyle": "dashed", "height": "100%"},
        )
        self._show()

    def __panel__(self) -> pn.Column:
        fields = self._fields
        save = pmui.Button(label="Save", on_click=self._save, margin=(0, 0, 0, 10))
        cancel = pmui.Button(
            label="Cancel", variant="outlined", on_click=lambda _: self._on_close(), margin=0
        )
        title = Html(
            tag("h2", "Add a submodel" if self.draft.index is None else f"Edit {self.draft.base.name}")
        )
        rest = [
            part
            for name, widget in list(fields.items())[2:]
            for part in (self._captions.get(name), widget)
            if part
        ]
        left = pn.Column(fields["name"], fields["kind"], self._drop, self._files, *rest)
        body = halves(left, pn.Column(self._problem, self._reading))
        return pn.Column(
            pn.Row(title, cancel, save, sizing_mode="stretch_width"), body, sizing_mode="stretch_width"
        )

    def _typed(self, name: str, event: Any) -> None:
        if not self._syncing and event.new is not None and event.new != getattr(self.draft, name):
            setattr(self.draft, name, event.new)
            self._problem.show("")
            self._show_fields()
            self._check()

    def _add_files(self, files: dict[str, bytes]) -> None:
        self._attempt(partial(self.draft.add_files, files))

    def _attempt(self, change: Callable[[], object]) -> None:
        problem = markup.EMPTY
        try:
            change()
        except MeldError as error:
            problem = notice("doubtful", str(error))
        self._problem.show(problem)
        self._show()

    def _choose_link(self, verb: str, rest: str) -> None:
        self.draft.link = rest.partition(" ")[2]
        self._show()

    def _show(self) -> None:
        self._syncing = True
        for name, widget in self._fields.items():
            widget.value = getattr(self.draft, name)
        self._syncing = False
        self._files[:] = [
            self._file_row(name, role, len(content)) for name, (role, content) in self.draft.files.items()
        ]
        self._show_fields()
        self._check()

    def _show_fields(self) -> None:
        for name, kinds in SHOWN_FOR.items():
            for part in filter(None, (self._fields[name], self._captions.get(name))):
                part.visible = self.draft.kind in kinds
        priors = self.state.preview and self.state.preview.priors
        divisible = len(self.draft.study.entries) > 1 and not (priors and len(priors.link) == 1)
        self._fields["shares"].visible = divisible or bool(self.draft.base.shares or self.draft.shares)
        self._fields["family"].visible &= bool(self.draft.quantiles)
        self._drop.visible = self._files.visible = self.draft.kind != "opinion"

    def _file_row(self, name: str, role: str, size: int) -> pn.Row:
        select = pmui.Select(
            label="Read as",
            options={text: key for key, text in ROLES.items()},
            value=role,
            size="small",
            width=170,
            margin=(4, 0),
        )
        select.param.watch(
            lambda event: self._attempt(partial(self.draft.set_role, name, event.new)), "value"
        )
        amount = f"{size / 2**20:.1f} MB" if size > 2**20 else f"{-(-size // 2**10)} kB"
        line = tag(
            "div",
            tag("code", name),
            tag("span", amount, cls="muted", style="flex:1"),
            button("✕", "remove", title=f"Remove {name}"),
            cls="row",
        )
        text = Html(
            line,
            lambda *_: self._attempt(partial(self.draft.files.pop, name)),
            align="center",
            margin=(0, 10, 0, 0),
        )
        return pn.Row(text, select, sizing_mode="stretch_width", margin=0)

    def _check(self) -> None:
        """One check at a time, and then the newest text."""
        self._changed_since = True
        if self._checking:
            return
        self._changed_since = False
        if self.draft.is_blank:
            self._reading.show(markup.placeholder("Nothing to read yet", ADVICE[self.draft.kind]))
            return
        try:
            study, entry = self.draft.applied()
        except MeldError as error:
            self._reading.show(notice("doubtful", str(error)))
            return
        if sum(len(study.files[path]) for path in entry.paths) > 2**20:
            self._reading.show(markup.placeholder("Reading…", "Large files take a few seconds."))
        done = partial(self._checked, study, entry)
        job = Job(
            jobs.check,
            (study.with_entries([entry]), entry),
            lambda job: self.state.schedule(partial(done, job)),
            owner=self.state.workspace.name,
        )
        self._checking = self.state.backend.quick.submit(job)

    def _checked(self, study: Study, entry: Entry, job: Job) -> None:
        if job.active or job is not self._checking:
            return
        self._checking = None
        if self._changed_since:
            self._check()
            return
        found = job.result or Description(problem=job.problem)
        heading = tag("h3", "What is wrong" if found.problem else "What was read")
        self._reading.show(
            tag("div", heading, cards.reading(study, entry, found, study.entries.index(entry)), cls="stack")
        )
        place = re.match(rf"{re.escape(entry.model)} line (\d+): (.*)", found.problem, re.DOTALL)
        marks = [{"row": int(place[1]) - 1, "column": 0, "text": place[2], "type": "error"}] if place else []
        self._fields["model"].annotations = marks

    def _save(self, _: Any) -> None:
        """A submodel with an error is saved too, so that no work is lost. Its card shows the error."""
        try:
            if self.draft.is_blank:
                raise MeldError(f"There is nothing to save yet. {ADVICE[self.draft.kind]}")
            self.draft.study = self.state.study
            study, _ = self.draft.applied()
        except MeldError as error:
            self._problem.show(notice("doubtful", str(error)))
            return
        self._on_close()
        self.state.edit(study)
