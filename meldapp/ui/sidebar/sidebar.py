"""The study picker, the pooling rule, the weights and the Run button."""

from dataclasses import replace
from functools import partial
from typing import Any

import panel as pn
import panel_material_ui as pmui

from meldapp.melding.model.pooling import RULES
from meldapp.plots.palette import MELDED, colour
from meldapp.plots.text import markup
from meldapp.plots.text.markup import button, notice, tag
from meldapp.ui.sidebar.published_data import PublishedData
from meldapp.ui.sidebar.run_settings import RunSettings
from meldapp.ui.state.state import State
from meldapp.ui.tabs.runs import waiting
from meldapp.ui.widgets.form import FIELD, Form
from meldapp.ui.widgets.html import Html
from meldapp.ui.widgets.picker import set_options
from meldapp.ui.widgets.slider import Slider
from meldapp.ui.widgets.story import exercises

EXPLANATIONS = {
    "linear": "A weighted average of the priors. It allows whatever any of them allows.",
    "log": "A weighted geometric average. It favours values on which the priors agree.",
    "poe": "Every prior counts in full, as if the experts were independent.",
    "dictatorial": "One submodel's prior replaces all the others.",
}
IN_A_CHAIN = {
    "linear": "A weighted average on each link. The links are then independent before the data.",
    "log": "The priors multiplied, each raised to its weight. Weights may sum to 1 on each link.",
    "dictatorial": "Each link takes its prior from the submodel nearest to the chosen one.",
}


class Sidebar(Form):
    def __init__(self, state: State) -> None:
        super().__init__(state)
        self._study = pmui.Select(label="Study", **FIELD)
        self._rule = pmui.Select(
            label="Pooling rule", options={label: rule for rule, label in RULES.items()}, **FIELD
        )
        self._dictator = pmui.Select(label="Whose prior", **FIELD)
        self._unlock = pmui.Switch(label="Weights need not sum to 1", size="small", margin=(0, 10))
        self._explanation, self._status = (
            Html(margin=(0, 10, 8, 10)),
            Html(on_action=self._cancel, margin=(0, 10)),
        )
        self._weights, self._controls = (pn.Column(sizing_mode="stretch_width", margin=0) for _ in range(2))
        self._weights.styles = {"max-height": "38vh", "overflow": "hidden auto"}  # Run stays in view
        self._exercises = Html(margin=(6, 10))
        self._layout_of: tuple[Any, ...] = ()
        self._run = pmui.Button(
            label="Run",
            icon="play_arrow",
            size="large",
            sizing_mode="stretch_width",
            margin=(12, 10, 8, 10),
            on_click=lambda _: state.start(),
        )

        self._bind(self._study, state.open)
        self._bind(self._rule, lambda rule: state.set_pool(rule=rule))
        self._bind(self._dictator, lambda m: state.set_pool(dictator=m))
        self._bind(self._unlock, lambda unlocked: state.set_pool(unlocked=unlocked))
        state.param.watch(self._show_study, ["study", "key"])
        state.param.watch(self._show_pool, ["rule", "weights", "dictator", "unlocked"])
        state.param.watch(self._show_status, ["progress", "shown", "message", "preview", "pool", "loading"])
        self._show_study()

    def __panel__(self) -> pn.Column:
        pooling = self._rule, self._explanation, self._weights, self._dictator, self._unlock, self._controls
        return pn.Column(
            self._study,
            PublishedData(self.state),
            *pooling,
            self._run,
            self._status,
            RunSettings(self.state),
            self._exercises,
            sizing_mode="stretch_width",
            margin=(10, 4),
        )

    def _show_study(self, *_: Any) -> None:
        state, study = self.state, self.state.study
        titles = [each.title for each in state.studies.values()]
        studies = {
            "Edited: " * state.is_edited(key) + s.title + f" ({key})" * (titles.count(s.title) > 1): key
            for key, s in state.studies.items()
        }
        submodels = {name: m for m, name in enumerate(study.names)}
        self._exercises.show(exercises(study))
        with self._from_state():
            set_options(self._study, studies, state.key)
            self._study.value = state.key
            set_options(self._dictator, submodels or {"None": 0}, 0)
        # A slider that is being dragged must not be replaced.
        if (
            layout := (state.key, study.names, [replace(c, value=0) for c in study.controls])
        ) != self._layout_of:
            self._layout_of = layout
            self._weights[:] = [self._weight_slider(m, name) for m, name in enumerate(study.names)]
            self._controls[:] = [self._control_slider(control) for control in study.controls]
        self._show_pool()
        self._show_status()

    def _weight_slider(self, m: int, name: str) -> Slider:
        """It starts at its value, since the browser misses changes to a widget that it is still building."""
        weight = self.state.weights[m]
        slider = Slider(label=f"Weight of {name}", value=weight, end=max(1, weight), colour=colour(m))
        self._bind(slider, partial(self.state.set_weight, m))
        return slider

    def _control_slider(self, control: Any) -> Slider:
        bounds = {"start": control.start, "end": control.end, "step": control.step}
        slider = Slider(label=control.label or control.name, value=control.value, **bounds)
        self._bind(slider, partial(self.state.set_control, control.name))
        return slider

    def _show_pool(self, *_: Any) -> None:
        state = self.state
        with self._from_state():
            self._rule.value = state.rule
            self._unlock.param.update(
                value=state.unlocked,
                visible=state.rule == "log" and len(state.weights) > 1 and not state.chained,
            )
            self._dictator.visible = state.rule == "dictatorial"
            if state.dictator in self._dictator.values:
                self._dictator.value = state.dictator
            self._weights.visible = state.rule in ("linear", "log") and len(state.weights) > 1
            for slider, weight in zip(self._weights, state.weights, strict=False):
                if abs(slider.value - weight) > 1e-9:
                    slider.param.update(end=max(1, weight), value=weight)
        self._explanation.show(
            tag("p", (EXPLANATIONS | IN_A_CHAIN if state.chained else EXPLANATIONS)[state.rule], cls="muted")
        )

    def _show_status(self, *_: Any) -> None:
        state, parts = self.state, []
        self._run.disabled = bool(state.obstacle) or not state.pool
        for record in state.active:
            step, fraction = next(reversed(record.job.steps.items()), (waiting(record.job), 0))
            head = tag(
                "div",
                tag("strong", record.title, style="flex:1"),
                button("Cancel", f"cancel {record.id}"),
                cls="row",
            )
            parts += [head, markup.bar(fraction, MELDED), tag("p", step, cls="muted")]
        if state.reading:
            parts.append(tag("p", "Reading the saved run…", cls="muted"))
        if state.message:
            parts.append(notice("doubtful", state.message))
        elif state.obstacle and not state.loading:
            where = "Submodels" if state.preview and state.preview.problem else "Priors"
            parts.append(tag("p", f"Not ready to run. The {where} tab says why.", cls="muted"))
        self._status.show(tag("div", *parts, cls="stack", style="gap:6px"))

    def _cancel(self, verb: str, identity: str) -> None:
        for record in self.state.active:
            if record.id == identity:
                record.job.cancel()
