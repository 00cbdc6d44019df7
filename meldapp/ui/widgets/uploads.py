"""A button that takes dropped or chosen files, in chunks, past the websocket's cap on one message."""

from collections.abc import Callable
from typing import Any

import panel_material_ui as pmui

from meldapp import limits

CHUNK_BYTES = 4 * 2**20


def upload_button(
    label: str, handle: Callable[[dict[str, bytes]], None], *, rem: float = 0, **params: Any
) -> pmui.FileInput:
    """`rem` is a width that grows with large type."""
    if rem:
        params |= {"width": None, "styles": {"width": f"{rem}rem"}}
    widget = pmui.FileInput(
        label=label,
        uploaded_label=label,
        multiple=True,
        variant="outlined",
        chunk_size=CHUNK_BYTES,
        max_file_size=limits.FILE_BYTES,
        max_total_file_size=limits.UNZIPPED_BYTES,
        **params,
    )

    def received(_: Any) -> None:
        if widget.value:
            files = dict(zip(widget.filename, widget.value, strict=True))
            widget.clear()
            handle(files)

    widget.param.watch(received, "value")
    return widget
