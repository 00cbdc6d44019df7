"""`meldapp serve`: the same page at /, from an installed package."""

import os
import secrets
from pathlib import Path

import panel as pn

from meldapp.bundled import ASSETS, example_names
from meldapp.errors import MeldError
from meldapp.melding.context import digest
from meldapp.runs import disk
from meldapp.study.spec import storage
from meldapp.study.spec.study import Study
from meldapp.ui.page import page
from meldapp.ui.state import backend


def _cookie_secret(password: str) -> str:
    """Logins outlive a restart, but not a change of password."""
    if not (path := disk.saved() / "secret").is_file():
        disk.write(path, secrets.token_bytes())
    return digest(path.read_bytes(), password)


def serve(study: Study, key: str, address: str, port: int, origins: list[str], *, warm: bool = True) -> None:
    """MELDAPP_PASSWORD turns on Panel's own login form."""
    # The key shows in links, so it must not be a path.
    key = (
        key
        if key in example_names() and not Path(key, "study.toml").is_file()
        else f"served-{digest(Path(key).resolve())[:6]}"
    )
    backend.shared().preview(study)  # so that the first visitor finds it plotted
    if warm:
        backend.shared().warm([study, *(storage.example(name) for name in example_names() if name != key)])
    password = os.environ.get("MELDAPP_PASSWORD")
    login = {"basic_auth": password, "cookie_secret": _cookie_secret(password)} if password else {}
    own = [f"{host}:{port}" for host in ("localhost", "127.0.0.1", address)]
    try:
        pn.serve(
            lambda: page(key, None if key in example_names() else study),
            address=address,
            port=port,
            websocket_origin=own + origins,
            title="meldapp",
            show=False,
            login_template=str(ASSETS / "login.html"),
            **login,
        )
    except (OSError, OverflowError) as error:
        raise MeldError(
            f"Cannot listen on {address}:{port} ({error}). Choose another --port or --address."
        ) from None
