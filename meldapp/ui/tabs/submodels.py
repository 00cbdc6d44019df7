"""Submodels: the link, a card for each submodel, and studies in and out."""

import io
import re
from dataclasses import replace
from functools import partial
from typing import Any

import panel as pn
import panel_material_ui as pmui
from markupsafe import Markup

from meldapp.errors import MeldError
from meldapp.formats import identify, read_zip
from meldapp.melding.model.submodel import ONLY_A_PRIOR
from meldapp.plots.drawings.structure import structure_svg
from meldapp.plots.text import markup
from meldapp.plots.text.markup import button, notice, tag
from meldapp.study.spec import storage
from meldapp.study.spec.study import Study, split_names
from meldapp.study.spec.toml import STANDARD
from meldapp.ui.state import sharing
from meldapp.ui.state.draft import Draft
from meldapp.ui.state.state import State
from meldapp.ui.tabs.editor import Editor
from meldapp.ui.tabs.tab import Tab
from meldapp.ui.widgets import cards
from meldapp.ui.widgets.html import Html
from meldapp.ui.widgets.uploads import upload_button

BUTTON: dict[str, Any] = {"margin": (0, 10, 6, 0)}
FIELD: dict[str, Any] = {"size": "small", "sizing_mode": "stretch_width", "margin": (6, 10, 0, 0)}


class SubmodelsTab(Tab):
    title = "Submodels"
    redrawn_by = ("study", "preview", "loading")

    def __init__(self, state: State) -> None:
        super().__init__(state)
        self._title = pmui.TextInput(label="Title", max_length=120, **FIELD)
        self._link = pmui.TextInput(
            label="Link: the quantity that the submodels share", placeholder="theta, p[12]", **FIELD
        )
        self._title.param.watch(lambda event: self._set(title=event.new.strip() or Study.title), "value")
        self._link.param.watch(lambda event: self._set(link=split_names(event.new)), "value")
        self._matching = pmui.Switch(
            label="The link is on a different scale in each: match quantiles", size="small", margin=0
        )
        self._reference = pmui.TextInput(
            label="Reference distribution", size="small", width=220, margin=(6, 0, 0, 16)
        )
        self._matching.param.watch(
            lambda event: self._set(reference=(state.study.reference or STANDARD) * event.new), "value"
        )
        self._reference.param.watch(
            lambda event: self._set(reference=event.new.strip() or state.study.reference), "value"
        )
        self._download = pmui.FileDownload(label="Download", callback=self._zip, variant="outlined", **BUTTON)
        toolbar = pn.FlexBox(
            pmui.Button(label="Add a submodel", icon="add", on_click=lambda _: self._edit(None), **BUTTON),
            pmui.Button(
                label="New study", variant="outlined", on_click=lambda _: state.open("new", Study()), **BUTTON
            ),
            upload_button("Open a study", self._open, rem=10.5, **BUTTON),
            self._download,
            margin=0,
        )
        self._failure, self._status, self._cards = Html(), Html(on_action=self.act), Html(on_action=self.act)
        fields = pn.Row(self._title, self._link, sizing_mode="stretch_width", margin=0)
        matching = pn.FlexBox(self._matching, self._reference, align_items="center", margin=0)
        self._overview = [toolbar, self._failure, fields, matching, self._status, self._cards]
        self._showing: list[Any] = []
        self._editors: dict[str, Editor] = {}  # by study, so that a look at another one loses no work

    def draw(self) -> None:
        state, study = self.state, self.state.study
        if state.key in state.workspace.drafts and state.key not in self._editors:
            self._editors[state.key] = Editor(
                state, state.workspace.drafts[state.key], partial(self._close, state.key)
            )
        wanted = [self._editors[state.key]] if state.key in self._editors else self._overview
        if self._showing != wanted:
            self.layout[:] = self._showing = wanted
        self._title.value, self._link.value = study.title, ", ".join(study.link)
        self._matching.value = bool(study.reference)
        self._reference.param.update(value=study.reference, visible=bool(study.reference))
        self._download.filename = (re.sub(r"\W+", "-", study.title).strip("-").lower() or "study") + ".zip"
        self._failure.show("")
        preview = None if state.loading else state.preview
        found = preview.descriptions if preview and preview.descriptions else [None] * len(study.entries)
        methods = preview.priors.methods if preview and preview.priors else [""] * len(study.entries)
        shown = [cards.card(study, m, *pair) for m, pair in enumerate(zip(found, methods, strict=True))]
        key = tag("p", cards.KEY, cls="muted") if any(each and each.graph for each in found) else ""
        self._cards.show(tag("div", self._structure(), *shown, key, cls="stack"))

    def follow(self) -> None:
        state = self.state
        self._status.show(
            tag(
                "div",
                self._next_step(),
                button("Undo the last change", "undo") if state.can_undo else "",
                button(
                    "Restore the original" if state.is_edited(state.key) else "Delete this study",
                    f"delete {state.key}",
                )
                if state.key in state.workspace.studies
                else "",
                cls="row",
            )
        )

    def act(self, verb: str, rest: str) -> None:
        state, entries = self.state, list(self.state.study.entries)
        number, _, name = rest.partition(" ")
        if verb == "undo" and state.can_undo:
            state.undo()
        elif verb == "delete":
            if rest == state.key:
                state.discard()
        elif verb == "share":
            self._set(link=(*state.study.link, rest))
        elif verb == "join":
            if rest not in state.study.link and state.preview and not state.loading:
                state.edit(sharing.with_link(state.study, rest, state.preview.descriptions))
        elif not number.isdecimal() or (m := int(number)) >= len(entries):
            return  # a second click on a card that has gone
        elif verb == "edit":
            self._edit(m)
        elif verb == "toggle":
            state.edit(sharing.toggled(state.study, m, name))
        elif verb == "link" and not state.study.link:
            self._set(link=(name,))
        else:
            if verb == "remove":
                del entries[m]
            elif verb == "up":
                entries.insert(m - 1, entries.pop(m))
            else:
                entries[m] = replace(entries[m], link=(name,))
            state.edit(state.study.with_entries(entries))

    def _structure(self) -> Markup:
        state, parts = self.state, []
        if state.loading or not state.preview:
            return markup.EMPTY
        if (view := state.preview.priors) and not view.links.is_common:
            key = tag("p", "Each pink link joins the submodels that share it.", cls="muted")
            drawing = tag("div", structure_svg(view, state.label), cls="scroll centred")
            parts.append(tag("div", key, drawing, cls="card stack"))
        elif not view and (names := sharing.partly_shared(state.study, state.preview.descriptions)):
            advice = tag("span", "For a chain or a tree, add a link that only some of them share:")
            parts.append(tag("div", advice, cards.chips(names, "join"), cls="row", style="gap:6px"))
        return markup.join(parts)

    def _next_step(self) -> Markup:
        state, study = self.state, self.state.study
        if not study.entries:
            advice = (
                "Add two or more submodels: BUGS models with their data, draws from any tool, or opinions."
            )
            return tag("div", markup.placeholder("This study is empty", advice), cls="grow")
        if state.loading or not state.preview:
            return tag("div", notice("info", "Reading the submodels…"), cls="grow")
        named = [set(found.candidates) for found in state.preview.descriptions if found.candidates]
        shared = sorted(set.intersection(*named)) if len(named) > 1 else []
        if len(study.entries) == 1:
            step = notice("info", "Add a second submodel to meld this one with.")
        elif not study.link and shared:
            step = notice(
                "info", "Choose the link. These names are in every submodel: ", cards.chips(shared, "share")
            )
        elif not study.link:
            step = notice("info", "Choose the link: click a name on a card below, or type it above.")
        elif unlinked := self._unlinked():
            step = unlinked
        elif state.obstacle:
            step = notice("doubtful", state.obstacle)
        elif unused := [n for found in state.preview.descriptions for n in found.notes if ONLY_A_PRIOR in n]:
            step = notice("rough", f"Check this before you run. {unused[0]}")
        else:
            step = notice("good", "Ready to meld. See the Priors tab, or press Run.")
        return tag("div", step, cls="grow")

    def _unlinked(self) -> Markup:
        """A new submodel's card is often below the fold, so its question is asked here too."""
        study, descriptions = self.state.study, self.state.preview.descriptions
        if any(found.link for found in descriptions):  # or else the link itself is mistyped
            for m, (entry, found) in enumerate(zip(study.entries, descriptions, strict=True)):
                if found.link_problem and not entry.link and len(entry.shares or study.link) == 1:
                    missing = f"{entry.name} has no {(entry.shares or study.link)[0]}."
                    question = f"{missing} Which of its quantities is the link?"
                    return notice("rough", question, cards.chips(found.candidates, f"link {m}"))
        return markup.EMPTY

    def _set(self, **changes: Any) -> None:
        if any(getattr(self.state.study, key) != value for key, value in changes.items()):
            self.state.edit(replace(self.state.study, **changes))

    def _edit(self, index: int | None) -> None:
        try:
            self.state.workspace.drafts[self.state.key] = Draft.of(self.state.study, index)
        except MeldError as error:
            self._failure.show(notice("doubtful", str(error)))
        else:
            self.redraw()

    def _close(self, key: str) -> None:
        self._editors.pop(key, None)
        self.state.workspace.drafts.pop(key, None)
        self.redraw()

    def _open(self, files: dict[str, bytes]) -> None:
        """A study's zip, or its study.toml with the other files."""
        try:
            if zips := [name for name, content in files.items() if identify(name, content) == "zip"]:
                files = read_zip(zips[0], files[zips[0]])
            elif "study.toml" not in files:
                raise MeldError(
                    "This is not a study's zip, or a study.toml with its files. Use 'Add a submodel'."
                )
            self.state.open("upload", storage.from_files(files))
        except MeldError as error:
            self._failure.show(notice("doubtful", str(error)))

    def _zip(self) -> io.BytesIO:
        return io.BytesIO(storage.to_zip(self.state.saved_study()))
