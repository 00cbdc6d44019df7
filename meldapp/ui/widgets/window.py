"""What only the browser can do: keep a cookie, write the address, and come back after a lost connection."""

import re
import secrets
from collections.abc import Mapping
from typing import Any
from urllib.parse import urlencode

import param
from panel.custom import JSComponent

from meldapp.bundled import ASSETS
from meldapp.ui.state import address
from meldapp.ui.state.state import State

COOKIE = "meldapp_visitor"


def visitor_token(cookies: Mapping[str, str]) -> str:
    """The secret by which a browser finds its own work again. It never appears in a link."""
    token = cookies.get(COOKIE, "")
    return token if re.fullmatch(r"[0-9a-f]{32}", token) else secrets.token_hex(16)


class Window(JSComponent):
    """It shows as the header's buttons."""

    cookie = param.String()
    query = param.String()
    tab = param.String()
    presenting = param.Boolean()

    _esm = (ASSETS / "window.js").read_text(encoding="utf-8")
    _stylesheets = [(ASSETS / "window.css").read_text(encoding="utf-8")]  # noqa: RUF012

    def __init__(self, state: State, token: str, **params: Any) -> None:
        super().__init__(cookie=f"{COOKIE}={token}", sizing_mode="stretch_width", margin=0, **params)
        self._state = state
        state.param.watch(
            self._write, ["key", "study", "rule", "pool", "run", "progress", "options", *address.NUMBERS]
        )
        self._write()

    def _write(self, *_: Any) -> None:
        self.query = urlencode(address.query(self._state), safe=",")
