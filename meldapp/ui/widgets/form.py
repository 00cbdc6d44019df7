"""The base of views whose widgets both show the state and change it, without echoes."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import panel as pn
from panel.viewable import Viewer

from meldapp.ui.state.state import State

FIELD: dict[str, Any] = {"sizing_mode": "stretch_width", "margin": (8, 10), "size": "small"}


class Form(Viewer):
    def __init__(self, state: State) -> None:
        super().__init__()
        self.state, self._syncing = state, False

    def _bind(self, widget: Any, handle: Callable[[Any], object]) -> None:
        def changed(event: Any) -> None:
            if not self._syncing:
                with pn.io.hold():
                    handle(event.new)

        widget.param.watch(changed, "value")

    @contextmanager
    def _from_state(self) -> Iterator[None]:
        """Widgets set in here do not report back."""
        outer, self._syncing = self._syncing, True
        try:
            yield
        finally:
            self._syncing = outer
