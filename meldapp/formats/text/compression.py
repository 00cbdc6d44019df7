"""Gzip, and the two other methods by which R saves, expanded no further than the limit on a file."""

import bz2
import gzip
import io
import lzma
import re
import zlib

from meldapp import limits
from meldapp.errors import MeldError
from meldapp.formats.sizes import check_expanded, check_file

_METHODS = {rb"\x1f\x8b": gzip, rb"\xfd7zXZ\x00": lzma, rb"BZh[1-9]1AY&SY": bz2}
_PIECE = 2**20


def expanded(name: str, content: bytes, *, start: int | None = None) -> bytes:
    """The content itself, if it is not compressed. With `start`, about that many bytes are enough."""
    check_file(name, content)
    method = next((method for magic, method in _METHODS.items() if re.match(magic, content)), None)
    if not method:
        return content
    whole = io.BytesIO()
    try:
        with method.open(io.BytesIO(content)) as stream:
            while piece := stream.read(min(_PIECE, limits.FILE_BYTES + 1)):
                check_expanded(name, whole.tell() + len(piece))
                whole.write(piece)
                if start and whole.tell() >= start:
                    break
    except (OSError, EOFError, zlib.error, lzma.LZMAError, MemoryError):
        problem = "this compressed file is damaged or cut short. Copy or save it again."
        raise MeldError.at(name, None, problem) from None
    return whole.getvalue()
