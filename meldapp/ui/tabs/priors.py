"""Priors: each marginal and the pool, and under them the posterior that the pool leads to."""

from dataclasses import replace
from itertools import compress

from markupsafe import Markup

from meldapp.melding.marginals.priors import PriorView
from meldapp.melding.model.pooling import RULES
from meldapp.plots.charts.chart import Chart
from meldapp.plots.charts.posteriors import views_of
from meldapp.plots.charts.priors import OTHER_RULES, pool_layers, prior_chart, prior_legend
from meldapp.plots.drawings.structure import mapping_chart
from meldapp.plots.palette import MELDED, NEUTRAL
from meldapp.plots.series import alone
from meldapp.plots.text import markup
from meldapp.plots.text.markup import join, notice, tag
from meldapp.ui.state.state import State
from meldapp.ui.tabs.tab import Tab
from meldapp.ui.widgets.html import Html
from meldapp.ui.widgets.live import LivePosteriors
from meldapp.ui.widgets.picker import PairPicker
from meldapp.ui.widgets.plot import PlotRow
from meldapp.ui.widgets.story import story

HEIGHT = "max(12rem, min(50vh - 11.25rem, 36vw))"
HEIGHT_ALONE = "clamp(15rem, min(100vh - 30rem, 50vw), 35rem)"
LISTED_PAIRS = 3
LISTED_SCALES = 4


class PriorsTab(Tab):
    title = "Priors"

    def __init__(self, state: State) -> None:
        super().__init__(state)
        self._story, self._heading, self._notes = Html(), Html(), Html()
        self._trust = Html(on_action=self.act)
        self._picker = PairPicker("Component")
        self._picker.param.watch(self.redraw, "changed")
        self._priors, self._posteriors = PlotRow(HEIGHT), LivePosteriors(state, HEIGHT)
        self._views: list[list[int]] = []
        self._legend: list[tuple[str, str, str]] = []
        self._axes: tuple[object, list[Chart]] = None, []
        self.layout[:] = [
            self._story,
            self._picker,
            self._heading,
            self._priors,
            self._trust,
            self._posteriors,
            self._notes,
        ]
        self.layout.styles = {"gap": "6px"}

    def draw(self) -> None:
        state = self.state
        view: PriorView | None = state.preview and state.preview.priors
        self._story.show(story(state.study))
        self._picker.layout.visible = bool(view and len(view.link) > 2 - bool(view.scales))
        shown: list[list[str]] = []
        self._views = []
        if view:
            self._picker.offer(view.link, view.link, state.label)
            names = self._picker.names
            self._views, shown = views_of([view.link.index(name) for name in names]), views_of(names)
            labels = [state.label(name) for name in view.link]
            symbols = [state.symbol(name) for name in view.link]
            charts = [
                prior_chart(view, each, state.pool, symbols if each[1:] else labels) for each in self._views
            ]
            if view.scales:  # under each map goes the posterior on that scale
                k, self._views, charts, shown = self._views[0][0], self._views[:1], charts[:1], shown[:1]
                for m, scale in enumerate(view.scales[:LISTED_SCALES]):
                    charts.append(
                        mapping_chart(view, m, k, ["On the reference scale", state.label(scale.names[k])])
                    )
                    shown.append([scale.names[k]])
            self._priors.show(
                self._steadied(charts), HEIGHT if state.run and not state.stale else HEIGHT_ALONE
            )
            has = [any(view.link[k] in names for k in own) for own in view.links.views]
            self._legend = list(compress(prior_legend(view), has))
        else:
            self._priors.show([])
        fresh = state.run and not state.stale
        self._posteriors.draw(shown if fresh else [], alone(state.run) if fresh else [], intervals=False)
        self._notes.show(_overlap(view) if view else "")

    def follow(self) -> None:
        state = self.state
        if not self._views:
            self._heading.show(self._waiting())
            self._trust.show("")
            return
        for plot, components in zip(self._priors.plots, self._views, strict=False):
            plot.update(pool_layers(state.preview.priors, components, state.pool))
        self._posteriors.follow()
        others = [(RULES[rule], NEUTRAL, dash) for rule, dash in OTHER_RULES.items() if rule != state.rule]
        legend = markup.legend([*self._legend, ("Pooled", MELDED, "solid"), *others])
        # In a chain, the other rules pool each link apart, and no one formula is theirs.
        has_formula = state.pool and (state.rule in ("log", "poe") or not state.chained)
        formula = markup.formula(state.pool) if has_formula else ""
        notes = [notice("rough" if state.pool else "doubtful", note) for note in state.pool_notes]
        heading = tag("div", tag("h3", "Prior"), tag("span", formula, cls="grow"), legend, cls="row")
        self._heading.show(tag("div", heading, *notes, cls="stack"))
        if not state.run:
            advice = "Press Run once. After that, the posterior follows the weights as you drag them."
            self._trust.show(markup.placeholder("The melded posterior will appear here", advice))
        elif state.pool or state.stale:
            self._trust.show(
                tag("div", tag("h3", "Posterior"), tag("div", self.trust_notice(), cls="grow"), cls="row")
            )
        else:
            self._trust.show("")

    def _waiting(self) -> Markup:
        if self.state.preview:
            return join(
                [
                    notice("doubtful", self.state.preview.problem),
                    tag("p", "Mend it on the Submodels tab.", cls="muted"),
                ]
            )
        return markup.placeholder(
            "Working out the prior marginals…", "This takes a few seconds the first time."
        )

    def _steadied(self, charts: list[Chart]) -> list[Chart]:
        """While only a control changes, the axes may grow but never shrink."""
        key = replace(self.state.study, controls=()).fingerprint, self._views
        if key == self._axes[0]:
            charts = [
                replace(
                    new,
                    x_range=_spanning(new.x_range, old.x_range),
                    y_range=_spanning(new.y_range, old.y_range),
                )
                for new, old in zip(charts, self._axes[1], strict=True)
            ]
        self._axes = (key if self.state.study.controls else None), charts
        return charts


def _spanning(a: tuple[float, float], b: tuple[float, float]) -> tuple[float, float]:
    return min(a[0], b[0]), max(a[1], b[1])


def _overlap(view: PriorView) -> Markup:
    if view.scales:
        return notice(
            "info",
            "With quantile matching, every prior is the reference distribution, so weights do not matter. "
            "Each rising curve maps that reference to a submodel's own scale.",
        )
    if view.identical:
        return notice(
            "good",
            "The prior marginals are identical, so this is a Markov combination. "
            "Every pool whose weights sum to 1 gives the same answer.",
        )
    lines = []
    for overlap, a, b in sorted((view.overlap(a, b), a, b) for a, b in view.pairs)[:LISTED_PAIRS]:
        text = (
            f"The priors of {view.names[a]} and {view.names[b]} overlap by {overlap:.{int(overlap < 0.1)}%}."
        )
        if (a, b) in view.conflicts():
            advice = (
                "They conflict, and melding would hide that in a compromise. Check their units and sources."
            )
            lines.append(notice("doubtful", f"{text} {advice}"))
            continue
        for inner, outer in ((a, b), (b, a)):
            if overlap < 0.3 and view.within[inner, outer] > 0.9:
                text += (
                    f" That of {view.names[outer]} is vaguer and contains the other, so they do not conflict."
                )
                break
        lines.append(tag("p", text, cls="muted"))
    return tag("div", *lines, cls="stack")
