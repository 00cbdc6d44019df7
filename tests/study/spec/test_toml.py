import re
from dataclasses import fields

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from meldapp import MeldError, limits
from meldapp.bundled import EXAMPLES, example_names
from meldapp.melding.marginals.estimation.estimators import Estimator
from meldapp.study.spec import toml
from meldapp.study.spec.study import Control, Entry, Study

TWO = '[[submodel]]\nname = "A"\nprior = "dnorm(0, 1)"\n[[submodel]]\nname = "B"\nprior = "dnorm(1, 1)"\n'
CONTROL = '[[control]]\nname = "c"\nvalue = 1\nstart = 0\nend = 2\n'


def parse(text):
    return toml.parse(text.encode())


def settings_of(study):
    return {field.name: getattr(study, field.name) for field in fields(Study)}


def tuples(items, least=0):
    return st.lists(items, min_size=least, max_size=3).map(tuple)


text = st.text(max_size=12)
numbers = st.floats(-1e9, 1e9)
paths = st.from_regex(r"([a-zé ]{1,5}/)?[a-zφ]{1,5}\.[a-z]{1,3}", fullmatch=True)
values = st.dictionaries(text, st.integers(-9, 9) | numbers | st.lists(numbers, max_size=3), max_size=2)
own_data = {"data": tuples(paths), "inits": tuples(paths), "values": values}
own_data["array_order"] = st.sampled_from(["auto", "row", "column"])
kinds = st.one_of(
    st.fixed_dictionaries({"model": paths, "monitor": tuples(text), **own_data}),
    st.fixed_dictionaries({"numpyro": paths.map("{}:model".format), **own_data}),
    st.fixed_dictionaries({"posterior_draws": tuples(paths, 1), "prior_draws": tuples(paths)}),
    st.fixed_dictionaries({"prior": tuples(text, 1), "values": values}),
    st.fixed_dictionaries({"quantiles": tuples(st.tuples(numbers, numbers), 1), "family": text}),
)


@st.composite
def studies(draw):
    names = draw(st.lists(text.map("S{}".format), max_size=3, unique=True))
    entries = [Entry(n, draw(text), draw(tuples(text)), draw(tuples(text)), **draw(kinds)) for n in names]
    weights = st.tuples(*[st.floats(0.01, 5)] * len(names)) if names else st.none()
    controls = st.builds(Control, text, st.floats(0, 1), st.just(0), st.just(1), st.floats(0.1, 1), text)
    return Study(
        title=draw(text),
        description=draw(text),
        link=draw(tuples(text)),
        entries=tuple(entries),
        rule=draw(st.sampled_from(["linear", "log", "poe"])),
        weights=draw(st.none() | weights),
        estimator=Estimator(draw(st.sampled_from(["auto", "t-kernel"])), draw(st.floats(0.5, 2))),
        labels=draw(st.dictionaries(text, text, max_size=2)),
        controls=tuple(draw(st.lists(controls, max_size=2, unique_by=lambda control: control.name))),
        reference=draw(text),
        joint=draw(st.none() | st.builds(Entry, st.just("Joint model"), model=paths, **own_data)),
        exercises=draw(tuples(text)),
        credit=draw(text),
        simulated=draw(st.booleans()),
    )


@given(studies())
@example(Study(title="a\u2028b", labels={"\ufeff": "\u2029"}))
def test_any_study_comes_back_as_it_was_written(study):
    assert settings_of(toml.parse(toml.dumps(study))) == settings_of(study)


@pytest.mark.parametrize("name", example_names())
def test_an_example_comes_back_with_its_fingerprint(name):
    study = toml.parse((EXAMPLES / name / toml.FILE).read_bytes())
    again = toml.parse(toml.dumps(study))
    assert (settings_of(again), again.fingerprint) == (settings_of(study), study.fingerprint)


def test_each_kind_of_submodel_is_read_and_one_item_needs_no_list():
    study = parse(
        'link = "theta"\n[pooling]\nrule = "linear"\nweights = [2, 1, 1]\n'
        "[[submodel]]\nmodel = './a.bug'\ndata = 'tables\\a.csv'\n"
        '[[submodel]]\nposterior_draws = ["1.csv", "2.csv"]\nprior = "dnorm(0, 0.01)"\n'
        "[[submodel]]\nquantiles = [[0.1, 1], [0.9, 2]]\n"
    )
    assert study.link == ("theta",)
    assert study.names == ["Submodel 1", "Submodel 2", "Submodel 3"]
    assert [entry.kind for entry in study.entries] == ["bugs", "draws", "opinion"]
    assert study.paths == ["a.bug", "tables/a.csv", "1.csv", "2.csv"]
    assert study.pool().weights == (0.5, 0.25, 0.25)


def test_windows_paths_need_no_second_backslash():
    study = parse(
        'title = "a\\tb"\n[[submodel]]\nmodel = "models\\trial.bug"\n'
        'data = [\n  "data\\new.csv",  # first\n  "my\\update.csv", "a\\\\b", "caf\\u00e9.csv",\n]'
    )
    assert study.paths == ["models/trial.bug", "data/new.csv", "my/update.csv", "a/b", "café.csv"]
    assert study.title == "a\tb"


def test_a_name_with_a_dot_needs_no_quotes():
    study = parse('[labels]\nsd.b = "Spread"\n[[submodel]]\nmodel = "a.bug"\nvalues = { tau.y = 2, n = 3 }')
    assert (study.labels, study.entries[0].values) == ({"sd.b": "Spread"}, {"tau.y": 2, "n": 3})


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_windows_may_have_saved_it(encoding):
    content = f'title = "Étude à deux modèles"\n{TWO}'.replace("\n", "\r\n").encode(encoding)
    assert toml.parse(content).title == "Étude à deux modèles"


@pytest.mark.parametrize(
    "title",
    [
        "θ · Rate".encode("cp1253"),
        "è · Rate".encode("cp1252"),  # the very same bytes
        "溃郝靠巴溃郝靠巴".encode("gbk"),
        "Sômé-Noçgünî Gu".encode() + b"\xeb",
    ],
)
@pytest.mark.parametrize("line_end", [b"\n", b"\r\n", b"\r"])
def test_a_legacy_encoding_is_refused_and_not_garbled(title, line_end):
    with pytest.raises(MeldError, match=r"^study.toml line 2: .* Save the file as UTF-8"):
        toml.parse(line_end.join([b"format = 1", b'title = "' + title + b'"', b""]))


TABLES = {
    "": toml.STUDY,
    "[pooling]": toml.POOLING,
    "[marginals]": toml.MARGINALS,
    "[matching]": ["reference"],
    "[joint]": toml.JOINT,
    "[[control]]": toml.CONTROL,
    "[[submodel]]": toml.SUBMODEL,
}


@pytest.mark.parametrize(("table", "key"), [(table, key) for table in TABLES for key in TABLES[table]])
def test_each_key_is_named_when_misspelt_or_of_the_wrong_type(table, key):
    with pytest.raises(MeldError, match=rf"^study.toml: .*there is no key {key}x\. Did you mean {key}\?"):
        parse(f"{table}\n{key}x = 1")
    for wrong in ("2020-01-01", "[[[{}]]]"):
        with pytest.raises(MeldError, match=rf"^study.toml: .*\b{key} must be "):
            parse(f"{table}\n{key} = {wrong}")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("format = 2\nnovelty = 1", "it has format 2, and this meldapp reads format 1. Upgrade"),
        ("format = 0", "Write format = 1"),
        ("format = false", "format must be a whole number"),
        ("format =\xa01", "no-break space"),
        ('format = "1"', 'a whole number, not the text "1"'),
        ('title = "a"\nlink = [theta]', "line 2: this is not valid TOML"),
        ("title = “Two trials”", "curly quotes"),
        ("zzz = 1", "The keys are format, title"),
        (f'{TWO}rule = "log"', "submodel 2: rule belongs under [pooling]"),
        ('[pooling]\nlink = ["a"]', "link belongs at the top of the file"),
        (f'[pooling]\nrule = "mean"\n{TWO}', "no pooling rule 'mean'"),
        ('[pooling]\nrule = "mean"', "no pooling rule 'mean'"),
        (f"[pooling]\nweights = [1]\n{TWO}", "2 submodels, but 1 weights"),
        (f"[pooling]\nweights = [0, 0]\n{TWO}", "All weights are 0"),
        (f"[pooling]\nweights = [-1, 2]\n{TWO}", "0 or more"),
        (f"[pooling]\nweights = [nan, 1]\n{TWO}", "weights must be a list of numbers"),
        (f"[pooling]\nweights = [true, 1]\n{TWO}", "weights must be a list of numbers"),
        (f'[pooling]\nrule = "dictatorial"\nweights = [0.5, 0.5]\n{TWO}', "a single 1"),
        ('[marginals]\nestimator = "kde"', "no estimator 'kde'"),
        ("[marginals]\nbandwidth = 0", "between 0.01 and 100"),
        ("[joint]", "[joint] has no model"),
        (CONTROL.replace("end = 2", ""), "has no end"),
        (CONTROL.replace("value = 1", "value = 3"), "start ≤ value ≤ end"),
        (CONTROL * 2, "two controls are named c"),
        (TWO.replace('"B"', '"A"'), "'A' is taken"),
        (TWO.replace('"B"', '"melded"'), "'melded' is taken"),
        (TWO.replace('"B"', '" "'), "is empty"),
        ('[[submodel]]\nname = "A"', "A is empty"),
        (f'{TWO}model = "b.bug"', "B has both model and prior"),
        (f'{TWO}prior_draws = "p.csv"', "B has both prior_draws and prior"),
        (f'{TWO}family = "dt"', "B has a family but no quantiles"),
        (f'{TWO}array_order = "C"', '"auto" or "row" or "column"'),
        (f"{TWO}values = {{ y = [[1, 2], [3]] }}", "rectangular arrays"),
        (f'{TWO}values = {{ y = "1" }}', "rectangular arrays"),
        ("[[submodel]]\nquantiles = [0.1, 2]", "[probability, value] pairs"),
        ('[[submodel]]\nnumpyro = "model.py"', "a file and a function"),
        pytest.param("a = " + "[" * 5_000, "nested too deep", id="deep"),
        pytest.param("title" + ".a" * 5_000 + " = 1", "nested too deep", id="dotted"),
        pytest.param("#" * (limits.MODEL_BYTES + 1), "up to 1 MB", id="long"),
        pytest.param("[[submodel]]\n" * (limits.SUBMODELS + 1), "Keep to 200", id="many"),
    ],
)
def test_a_fault_names_the_file_and_the_cause(content, message):
    with pytest.raises(MeldError, match=f"^study.toml.*{re.escape(message)}"):
        parse(content)
