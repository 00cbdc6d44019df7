"""A slider that is answered at once."""

import time
from typing import Any, ClassVar

import panel_material_ui as pmui

REST_MS = 50  # between steps of a drag, in which the positions on the way are merged
LEAST_MS = 2  # for Bokeh's receipt to leave, since a reply that meets it is put off for longer


class Slider(pmui.FloatSlider):
    """Panel waits before it acts on any change. This waits only for the rest after the last one."""

    _answered = 0.0
    _busy__ignore: ClassVar = ["value", "value_throttled"]  # the page has no busy indicator

    @property
    def _debounce(self) -> float:
        return max(LEAST_MS, REST_MS - 1_000 * (time.monotonic() - self._answered))

    def _process_events(self, events: dict[str, Any]) -> None:
        super()._process_events(events)
        self._answered = time.monotonic()
