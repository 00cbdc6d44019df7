import pytest

from meldapp.formats import identify, write_zip


@pytest.mark.parametrize(
    ("name", "text", "kind"),
    [
        ("m.txt", "# rats\nmodel\n{\n y ~ dnorm(0, 1)\n}", "model"),
        ("m.txt", "data { n <- 1 }\nmodel{}", "model"),
        ("d.txt", "# for model {a}\nlist(N = 1)", "data"),
        ("study.toml", "", "study"),
        ("study.txt", "[[submodel]]\nname = 'a'", "study"),
        ("a", "mu 1 100\n", "draws"),
        ("a", "1 0.5\n2 0.7\n", "draws"),
        ("a", ".chain,mu\n1,0.5\n", "draws"),
        ("a", "lp__,mu\n1,0.5\n", "draws"),
        ("a", "a,b\n" + "0.5,1.25\n" * 500, "draws"),
        ("a", "a,b\n" + "3,1.25\n" * 500, "data"),
        ("a", "a,b\n0.5,1.25\n", "data"),
        ("a", '{"chain": 1}', "data"),
        ("a", "\0\1\2", "data"),
    ],
    ids=lambda value: value[:20],
)
def test_text(name, text, kind):
    assert identify(name, text.encode()) == kind


def test_a_workbook_is_data_but_a_zip_that_holds_one_is_not(workbook):
    content = workbook(s=[["a"], [1]])
    assert identify("upload", content) == "data"
    assert identify("upload", write_zip({"d.xlsx": content})) == "zip"
