"""A slider that is answered at once."""

import time
from typing import Any

import panel_material_ui as pmui

REST_MS = 50  # between steps of a drag, in which the positions on the way are merged


class Slider(pmui.FloatSlider):
    """Panel waits before it acts on any change. This waits only for the rest after the last one."""

    _answered = 0.0

    @property
    def _debounce(self) -> float:
        return max(0.0, REST_MS - 1_000 * (time.monotonic() - self._answered))

    def _process_events(self, events: dict[str, Any]) -> None:
        super()._process_events(events)
        self._answered = time.monotonic()
