"""Takes dropped or chosen files, and folders, in pieces small enough that no other visitor waits for them."""

from collections.abc import Callable
from typing import Any

import param
from panel.custom import JSComponent

from meldapp import limits
from meldapp.plots.text.scripts import script
from meldapp.ui.widgets.html import FORM_STYLES, STYLES


class Upload(JSComponent):
    """Material's FileInput sends every piece at once, and before 0.17 joins them in quadratic time."""

    text = param.String()
    hint = param.String(doc="With one, it shows as a zone to drop on, and otherwise as a button.")
    chunk = param.Integer(2**20)

    _esm = script("upload.js")
    _stylesheets = [STYLES, FORM_STYLES]  # noqa: RUF012

    def __init__(self, text: str, handle: Callable[[dict[str, bytes]], None], **params: Any) -> None:
        super().__init__(text=text, **params)
        self._handle = handle
        self._pieces: dict[str, list[bytes]] = {}
        self._left: dict[str, int] = {}

    def _handle_msg(self, data: Any) -> None:
        if "done" not in data:
            self._send_msg({"problem": self._begin(data["sizes"]) if "sizes" in data else self._add(data)})
        elif self._pieces and not any(self._left.values()):
            self._handle({name: b"".join(self._pieces.pop(name)) for name in list(self._pieces)})

    def _begin(self, sizes: list[tuple[str, int]]) -> str:
        self._pieces, self._left = {}, {}
        for name, size in sizes:
            if not 0 <= size <= limits.FILE_BYTES:
                return f"{name}: a file may be up to {limits.FILE_BYTES // 2**20} MB. Thin or split it."
        if len(sizes) > limits.ZIP_MEMBERS or sum(size for _, size in sizes) > limits.UNZIPPED_BYTES:
            most = f"{limits.ZIP_MEMBERS:,} files and {limits.UNZIPPED_BYTES // 2**20} MB"
            return f"An upload may have up to {most}. Choose only the models, data and draws."
        if len(dict(sizes)) < len(sizes):
            return "Two of the files have the same name. Rename one, or drop their folders."
        self._pieces, self._left = {name: [] for name, _ in sizes}, dict(sizes)
        return ""

    def _add(self, data: Any) -> str:
        name, piece = data["name"], bytes(data["data"])
        if name not in self._pieces or len(piece) > self._left[name]:
            self._pieces = {}
            return f"{name} changed while it was being sent. Try again."
        self._left[name] -= len(piece)
        self._pieces[name].append(piece)
        return ""
