import json

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from numpy.testing import assert_array_equal, assert_equal

from meldapp.errors import MeldError
from meldapp.formats import (
    element_name,
    identify,
    read_data,
    read_draws,
    read_zip,
    split_element,
    write_zip,
)

NUMBERS = st.floats(allow_nan=False, allow_infinity=False)
ARRAYS = arrays(float, array_shapes(max_dims=4, max_side=3), elements=NUMBERS | st.just(np.nan))
CUBES = arrays(float, array_shapes(min_dims=3, max_dims=3, max_side=3), elements=NUMBERS)
PIECES = [
    *'()[]{},;:"#=-. \t\n',
    "<-",
    "c(",
    "list(",
    "y",
    "y[,1]",
    "1",
    "2.5",
    "NA",
    "END",
    "chain",
    "a 1 2\n",
]
STARTS = [b"", b"PK\x03\x04", b"\x89HDF\r\n\x1a\n", b"\xff\xfe", b"y <- ", b"a,b\n", b'{"a":']
ANYTHING = st.builds(
    bytes.__add__,
    st.sampled_from(STARTS),
    st.binary() | st.lists(st.sampled_from(PIECES)).map(lambda pieces: "".join(pieces).encode()),
)


def spelled(values, separator=", "):
    return separator.join("NA" if np.isnan(value) else repr(float(value)) for value in values)


@given(ARRAYS)
def test_arrays_survive_every_format(values):
    shape = ", ".join(map(str, values.shape))
    headings = ["y[" + "".join(f",{at + 1}" for at in index) + "]" for index in np.ndindex(values.shape[1:])]
    for text in (
        f"y <- structure(c({spelled(values.ravel('F'))}), .Dim = c({shape}))",
        f"list(y = structure(.Data = c({spelled(values.ravel())}), .Dim = c({shape})))",
        json.dumps({"y": values.tolist()}),
        "\n".join([" ".join(headings), *(spelled(row.ravel(), " ") for row in values), "END"]),
        "\n".join([",".join(headings), *(spelled(row.ravel(), ",") for row in values)]),
    ):
        assert_array_equal(read_data("f", text.encode()).arrays["y"], values, strict=True)


@given(CUBES, st.sampled_from([",", "\t", ";", " "]), st.sampled_from(["\n", "\n\n"]))
def test_draws_survive_csv_by_the_fast_and_the_careful_path(cube, separator, line_end):
    expected = {f"b[{at + 1}]": cube[..., at] for at in range(cube.shape[2])}
    rows = [spelled([chain, *draw], separator) for chain, draws in enumerate(cube) for draw in draws]
    text = line_end.join([separator.join([".chain", *expected]), *rows])
    assert_equal(read_draws([("f", text.encode())]).columns, expected)


@given(CUBES)
def test_draws_survive_coda(cube):
    _, count, size = cube.shape
    texts = ["".join(f"b{at} {at * count + 1} {(at + 1) * count}\n" for at in range(size))]
    texts += ["".join(f"{at % count} {value}\n" for at, value in enumerate(chain.T.flat)) for chain in cube]
    draws = read_draws([(f"f{at}", text.encode()) for at, text in enumerate(texts)])
    assert_equal(draws.columns, {f"b{at}": cube[..., at] for at in range(size)})


@given(st.dictionaries(st.from_regex(r"(data/)?[a-zé ]{1,5}\.csv", fullmatch=True), st.binary()))
def test_files_survive_a_zip(files):
    files["study.toml"] = b""
    assert read_zip("z", write_zip(files)) == files


@given(st.from_regex(r"[a-z][a-z.]*", fullmatch=True), st.lists(st.integers(1, 10**6)).map(tuple))
def test_element_names_survive(name, index):
    assert split_element(element_name(name, index)) == (name, index)


@given(ANYTHING)
def test_any_bytes_give_a_result_or_a_message_that_names_the_file(content):
    assert identify("upload", content) in ("model", "data", "draws", "study", "zip")
    for read in (read_data, read_zip, lambda *file: read_draws([file])):
        try:
            read("upload", content)
        except MeldError as error:
            assert str(error).startswith("upload")
