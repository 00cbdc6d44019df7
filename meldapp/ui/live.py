"""Posterior charts that follow the sliders, for the Priors and Compare tabs."""

from collections.abc import Sequence

from meldapp.melding import sensitivity
from meldapp.melding.pooling import slider_range
from meldapp.melding.result import Run
from meldapp.melding.verdict import judge, lacks_cover
from meldapp.plots.palette import colour
from meldapp.plots.posteriors import Frame, Series, live_layers, posterior_chart
from meldapp.ui.plot import PlotRow
from meldapp.ui.state import State


def views_of(names: Sequence) -> list[list]:
    """Each one alone, and then the pair."""
    return [[name] for name in names] + ([list(names)] if len(names) == 2 else [])


def alone_series(run: Run) -> list[Series]:
    pairs = enumerate(zip(run.priors.names, run.alone, strict=True))
    return [
        Series(f"{name} alone", own, colour(m), judge(own, own.scalars).trusted) for m, (name, own) in pairs
    ]


class LivePosteriors(PlotRow):
    def __init__(self, state: State, height: str) -> None:
        super().__init__(height)
        self.state = state
        self._frames: list[Frame] = []

    def draw(
        self, names: Sequence[str], series: Sequence[Series], *, intervals: bool, height: str = ""
    ) -> None:
        run, charts = self.state.run, []
        pools = (
            [
                *slider_range(len(run.alone)),
                *(r.pool for r in self.state.records if r.tops_up is self.state.shown),
            ]
            if names
            else []
        )
        melded = (
            [run.posterior, *(p for _, p in sensitivity.posteriors(run, pools) if not lacks_cover(p))]
            if names
            else []
        )
        self._frames = [Frame.around(view, melded, series) for view in views_of(names)]
        for frame in self._frames:
            labels = [self.state.label(name) for name in frame.names]
            live = live_layers(frame, None, trusted=True)
            charts.append(posterior_chart(frame, series, live, labels, intervals=intervals))
        self.show(charts, height)

    def follow(self) -> None:
        posterior, verdict = self.state.live or (None, None)
        for plot, frame in zip(self.plots, self._frames, strict=True):
            plot.update(live_layers(frame, posterior, trusted=bool(verdict and verdict.trusted)))
