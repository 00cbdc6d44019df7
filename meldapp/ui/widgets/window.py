"""What only the browser can do: keep cookies, write the address, go Back, and mend a lost connection."""

import re
import secrets
from collections.abc import Mapping
from typing import Any
from urllib.parse import parse_qsl, urlencode

import panel as pn
import param
from panel.custom import JSComponent

from meldapp.bundled import ASSETS
from meldapp.plots.text.scripts import script, styles
from meldapp.ui.state import address
from meldapp.ui.state.state import State

COOKIE, THEME_COOKIE = "meldapp_visitor", "meldapp_theme"


def visitor_token(cookies: Mapping[str, str]) -> str:
    """The secret by which a browser finds its own work again. It never appears in a link."""
    token = cookies.get(COOKIE, "")
    return token if re.fullmatch(r"[0-9a-f]{32}", token) else secrets.token_hex(16)


class Window(JSComponent):
    """It shows as the header's buttons."""

    cookie = param.String()
    query = param.String()
    help = param.String((ASSETS / "help.html").read_text(encoding="utf-8"))
    dark = param.Boolean()
    narrow = param.Boolean()
    presenting = param.Boolean()

    _esm = script("window.js")
    _stylesheets = [styles("window.css")]  # noqa: RUF012

    def __init__(self, state: State, token: str, **params: Any) -> None:
        super().__init__(cookie=f"{COOKIE}={token}", sizing_mode="stretch_width", margin=0, **params)
        self._state = state
        view = "tab", "conclusion", "key", "study", "rule", "pool", "run", "progress", "options"
        state.param.watch(self._write, [*view, *address.NUMBERS])
        self._write()

    def _write(self, *_: Any) -> None:
        self.query = urlencode(address.query(self._state), safe=",")

    def _handle_msg(self, data: Any) -> None:
        """The visitor went Back or Forward, to this query."""
        with pn.io.hold():
            address.revisit(self._state, dict(parse_qsl(str(data).removeprefix("?"))))
