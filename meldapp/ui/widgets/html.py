"""Markup on the page, with buttons that report back."""

from collections.abc import Callable
from typing import Any

import param
from markupsafe import Markup, escape
from panel.custom import JSComponent

from meldapp.bundled import ASSETS

STYLES = (ASSETS / "page.css").read_text(encoding="utf-8")


class Html(JSComponent):
    """Unlike Panel's HTML pane, it changes without laying out the page again, which would slow a slider."""

    content = param.String()

    _esm = "".join((ASSETS / name).read_text(encoding="utf-8") for name in ("terms.js", "html.js"))
    _stylesheets = [STYLES]  # noqa: RUF012

    def __init__(
        self, markup: Markup | str = "", on_action: Callable[[str, str], None] | None = None, **params: Any
    ):
        """`on_action` gets the verb and the rest of a clicked element's data-action."""
        super().__init__(**{"sizing_mode": "stretch_width", "margin": 0, **params})
        self._on_action = on_action
        self.show(markup)

    def show(self, markup: Markup | str) -> None:
        """Plain text stays text."""
        self.content = str(escape(markup))

    def _handle_msg(self, data: Any) -> None:
        if self._on_action:
            verb, _, rest = str(data).partition(" ")
            self._on_action(verb, rest)
