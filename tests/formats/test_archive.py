import io
import stat
import struct
import tracemalloc
import zipfile

import pytest

from meldapp import limits
from meldapp.errors import MeldError
from meldapp.formats import read_zip, write_zip


def zipped(*members, content=b"x", method=zipfile.ZIP_DEFLATED):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for member in members:
            archive.writestr(member, content, method)
    return buffer.getvalue()


def patched(content, offset, replacement):
    """With a field of the first entry in the zip's directory replaced."""
    at = content.index(b"PK\x01\x02") + offset
    return content[:at] + replacement + content[at + len(replacement) :]


def test_the_enclosing_folder_and_litter_are_dropped():
    content = zipped("s/", "s/study.toml", "s\\data\\y.csv", "__MACOSX/s/._study.toml", ".DS_Store")
    assert read_zip("z", content) == {"study.toml": b"x", "data/y.csv": b"x"}


def test_two_folders_are_kept():
    assert list(read_zip("z", zipped("a/x", "./b/x"))) == ["a/x", "b/x"]


def test_writing_is_deterministic():
    content = write_zip({"b": b"2", "a": b"1"})
    assert content == write_zip({"a": b"1", "b": b"2"})
    assert {member.date_time[0] for member in zipfile.ZipFile(io.BytesIO(content)).infolist()} == {1980}


@pytest.mark.parametrize(
    "path", ["/x", "../x", "a/../../x", "..\\x", "C:\\x", "c:x", "\\\\host\\x", "a/C:/x"]
)
def test_escapes(path):
    with pytest.raises(MeldError, match="outside the zip"):
        read_zip("z", zipped(path))
    with pytest.raises(MeldError, match="outside the zip"):
        write_zip({path: b""})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (patched(zipped("a"), 40, struct.pack("<H", stat.S_IFLNK)), "symbolic link"),
        (patched(zipped("a"), 8, b"\x01"), "encrypted"),
        (patched(zipped("a"), 24, struct.pack("<I", 2**31)), "over the limit"),
        (zipped("a", method=zipfile.ZIP_BZIP2), "compression method"),
        (zipped("a", "./a"), "clashes"),
        (zipped("a", "a/b"), "clashes"),
        (zipped("a\nb"), "control character"),
        (zipped(*map(str, range(limits.ZIP_MEMBERS + 1))), "more entries"),
        (zipped("a")[:-10], "damaged"),
        (b"text", "not a zip"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(content, message):
    with pytest.raises(MeldError, match=message):
        read_zip("z", content)


@pytest.mark.parametrize("declared", [0, 10])
def test_a_false_size_is_caught_before_inflating(declared):
    content = patched(zipped("a", content=bytes(20 * 2**20)), 24, struct.pack("<I", declared))
    tracemalloc.start()
    try:
        with pytest.raises(MeldError, match="damaged"):
            read_zip("z", content)
        assert tracemalloc.get_traced_memory()[1] < 2**20
    finally:
        tracemalloc.stop()
