"""`meldapp serve`: the same page at /, from an installed package."""

import panel as pn

from meldapp.errors import MeldError
from meldapp.study.spec import Study
from meldapp.ui import backend
from meldapp.ui.page import page


def serve(study: Study, key: str, address: str, port: int, origins: list[str]) -> None:
    backend.shared().preview(study)  # so that the first visitor finds it plotted
    own = [f"{host}:{port}" for host in ("localhost", "127.0.0.1", address)]
    try:
        pn.serve(
            lambda: page(key, study),
            address=address,
            port=port,
            websocket_origin=own + origins,
            title="meldapp",
            show=False,
        )
    except (OSError, OverflowError) as error:
        raise MeldError(
            f"Cannot listen on {address}:{port} ({error}). Choose another --port or --address."
        ) from None
