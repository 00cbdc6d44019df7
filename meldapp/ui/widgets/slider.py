"""A slider that is answered at once."""

import time
from typing import Any, ClassVar

import param
from panel.custom import JSComponent

from meldapp.bundled import ASSETS

REST_MS = 50  # between steps of a drag, in which the positions on the way are merged
LEAST_MS = 2  # for Bokeh's receipt to leave, since a reply that meets it is put off for longer


class Slider(JSComponent):
    """A Material slider that is set twice in quick succession sends the first value back, as if dragged."""

    label = param.String()
    colour = param.String()
    value = param.Number(0)
    start = param.Number(0)
    end = param.Number(1)
    step = param.Number(0.01)

    _esm = (ASSETS / "slider.js").read_text(encoding="utf-8")
    _stylesheets = [(ASSETS / "slider.css").read_text(encoding="utf-8")]  # noqa: RUF012
    _answered = 0.0
    _busy__ignore: ClassVar = ["value"]  # the page has no busy indicator

    def __init__(self, **params: Any) -> None:
        super().__init__(sizing_mode="stretch_width", margin=(0, 10), **params)

    @property
    def _debounce(self) -> float:
        """Panel waits before it acts on any change. This waits only for the rest after the last one."""
        return max(LEAST_MS, REST_MS - 1_000 * (time.monotonic() - self._answered))

    def _process_events(self, events: dict[str, Any]) -> None:
        super()._process_events(events)
        self._answered = time.monotonic()
