"""Posterior charts that follow the sliders, for the Priors and Compare tabs."""

from collections.abc import Sequence

from meldapp.melding.comparisons import sensitivity
from meldapp.melding.results.checks import lacks_cover
from meldapp.plots.charts.posteriors import LIVE, Frame, live_layers, posterior_chart
from meldapp.plots.series import Series
from meldapp.ui.state.state import State
from meldapp.ui.widgets.plot import PlotRow


class LivePosteriors(PlotRow):
    def __init__(self, state: State, height: str) -> None:
        super().__init__(height)
        self.state = state
        self._frames: list[Frame] = []

    def draw(
        self, views: Sequence[Sequence[str]], series: Sequence[Series], *, intervals: bool, height: str = ""
    ) -> None:
        run, charts = self.state.run, []
        melded = []
        if views:
            top_ups = [record.pool for record in self.state.records if record.tops_up is self.state.shown]
            reached = sensitivity.posteriors(run, [*run.priors.links.slider_range(), *top_ups])
            melded = [run.posterior, *(posterior for _, posterior in reached if not lacks_cover(posterior))]
        self._frames = [Frame.around(view, melded, series) for view in views]
        caption = "Melded: run again to see it" if self.state.stale else LIVE
        for frame in self._frames:
            spell = self.state.label if len(frame.names) == 1 else self.state.symbol  # a y axis is short
            labels = [spell(name) for name in frame.names]
            live = live_layers(frame, None, trusted=True)
            charts.append(posterior_chart(frame, series, live, labels, intervals=intervals, caption=caption))
        self.show(charts, height)

    def follow(self) -> None:
        posterior, verdict = self.state.live_with([n for f in self._frames for n in f.names]) or (None, None)
        for plot, frame in zip(self.plots, self._frames, strict=True):
            plot.update(live_layers(frame, posterior, trusted=bool(verdict and verdict.trusted)))
