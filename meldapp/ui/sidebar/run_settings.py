"""The sidebar's folded settings: precision, sampler, and what the result is compared with."""

from dataclasses import replace
from typing import Any

import panel as pn
import panel_material_ui as pmui

from meldapp.melding.meld import OTHER_ESTIMATORS
from meldapp.melding.samplers.plan import FACTORISATIONS, METHODS, takes
from meldapp.ui.state.state import State
from meldapp.ui.widgets.form import FIELD, Form
from meldapp.ui.widgets.picker import STEPPER

SEVERAL = {key: value for key, value in FIELD.items() if key != "size"}  # which counts rows there


def folded_settings(state: State) -> pmui.Details:
    """Its fields would be most of a new page's widgets, so they are made when it is first opened."""
    fold = pmui.Details(
        title="Run settings",
        collapsed=True,
        fully_expanded=True,
        scrollable_height=800,
        sizing_mode="stretch_width",
        margin=(8, 10),
    )
    fold.param.watch(lambda _: fold.objects or fold.append(RunSettings(state)), "collapsed")
    return fold


class RunSettings(Form):
    def __init__(self, state: State) -> None:
        super().__init__(state)
        self._ess = pmui.IntInput(label="Effective draws (ESS)", step=500, format="0", sx=STEPPER, **FIELD)
        self._seed = pmui.IntInput(label="Seed", format="0", sx=STEPPER, **FIELD)
        self._method = pmui.Select(label="Method", options=_by_label(METHODS), **FIELD)
        self._order = pmui.MultiChoice(
            label="Order of the stages", helper_text="The run chooses the rest.", **SEVERAL
        )
        self._factorisation = pmui.Select(
            label="Stage one samples under", options=_by_label(FACTORISATIONS), **FIELD
        )
        self._estimator = pmui.Select(label="Estimate of the marginals", **FIELD)
        self._cut = pmui.MultiChoice(label="Compare with a cut from", **SEVERAL)
        self._joint = pmui.Checkbox(label="Fit the joint model too", size="small", margin=(0, 10))
        self._bind(self._ess, lambda value: state.param.update(ess=value or 0))
        self._bind(self._seed, lambda value: state.param.update(seed=value or 0))
        self._bind(self._method, lambda method: state.set_options(method=method))
        self._bind(self._order, lambda names: state.set_options(order=self._indexes(names)))
        self._bind(self._factorisation, lambda key: state.set_options(factorisation=key))
        self._bind(self._estimator, self._set_estimator)
        self._bind(self._cut, lambda names: state.set_options(cut=sorted(self._indexes(names))))
        self._bind(self._joint, lambda joint: state.set_options(joint=joint))
        state.param.watch(self._show, ["study", "options", "ess", "seed"])
        self._show()

    def __panel__(self) -> pn.Column:
        sampler = self._method, self._order, self._factorisation
        fields = self._ess, self._seed, *sampler, self._estimator, self._cut, self._joint
        return pn.Column(*fields, sizing_mode="stretch_width", margin=0)

    def _show(self, *_: Any) -> None:
        state, study, options = self.state, self.state.study, self.state.options
        method = options.get("method", "auto")
        estimators = {str(each): str(each) for each in (*OTHER_ESTIMATORS, study.estimator)}
        with self._from_state():
            self._ess.value, self._seed.value, self._method.value = state.ess, state.seed, method
            for key, widget in (("order", self._order), ("cut", self._cut)):
                widget.param.update(options=study.names, value=[study.names[m] for m in options.get(key, ())])
            self._order.visible = takes(method, "order")
            self._factorisation.param.update(
                value=options.get("factorisation", "own"), visible=takes(method, "factorisation")
            )
            self._estimator.param.update(options=estimators, value=str(study.estimator))
            self._joint.param.update(value=options.get("joint", False), visible=bool(study.joint))

    def _indexes(self, names: list[str]) -> list[int]:
        return [self.state.study.names.index(name) for name in names if name in self.state.study.names]

    def _set_estimator(self, label: str) -> None:
        known = {str(each): each for each in OTHER_ESTIMATORS}
        self.state.edit(replace(self.state.study, estimator=known.get(label, self.state.study.estimator)))


def _by_label(labels: dict[str, str]) -> dict[str, str]:
    return {label: key for key, label in labels.items()}
