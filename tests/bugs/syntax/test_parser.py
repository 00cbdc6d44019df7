import math
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from meldapp.bugs.compiler.unroll import used_names
from meldapp.bugs.syntax.parser import parse, parse_distribution
from meldapp.bugs.syntax.tree import Bounds, Call, Name, Number, Span
from meldapp.errors import MeldError
from tests.bugs.interpreter import Interpreter
from tests.bugs.models import MODELS

TOKEN = re.compile(r"%\*%|<-|\*\*|[\d.]+E-\d|[\w.]+|\S")
AWKWARD = ["T", "I", "C", "in", "var", "data", "model", "format", "e1", "mu.theta", "a_b"]
names = st.sampled_from(AWKWARD) | st.from_regex(r"[A-Za-z][A-Za-z0-9._]{0,4}", fullmatch=True).filter(
    lambda name: name not in ("for", "if")
)


def _compound(inner):
    indices = st.lists(inner | st.just(Span()) | st.builds(Span, inner, inner), min_size=1, max_size=3)
    return (
        st.builds(
            Call, st.sampled_from(["+", "*", "/", "^", "%*%", "<", "==", "&&"]), st.tuples(inner, inner)
        )
        | st.builds(Call, st.sampled_from(["-", "!"]), st.tuples(inner))
        | st.builds(Call, names, st.lists(inner, max_size=3).map(tuple))
        | st.builds(Name, names, indices.map(tuple))
    )


expressions = st.recursive(
    st.builds(Number, st.floats(0, 1e300)) | st.builds(Name, names), _compound, max_leaves=8
)
plain_models = st.sampled_from([text for text, _ in MODELS.values() if "#" not in text]).map(TOKEN.findall)


def spelt(node):
    match node:
        case Number(value):
            return repr(value)
        case Span(first, last):
            return f"{spelt(first)}:{spelt(last)}" if first else ""
        case Name(name, indices):
            return f"{name}[{','.join(map(spelt, indices))}]" if indices else name
        case Call(function, arguments) if function[0].isalpha():
            return f"{function}({','.join(map(spelt, arguments))})"
        case Call(function, (operand,)):
            return f"({function}{spelt(operand)})"
    return f"({node.function.join(map(spelt, node.arguments))})"


def meaning(text):
    return [(s.target, s.value, s.stochastic, s.bounds, s.loops) for s in parse("m.bug", text).statements]


@given(st.lists(st.tuples(names, expressions), min_size=1, max_size=3))
def test_a_printed_tree_reads_back(pairs):
    source = parse("m.bug", "model {" + "".join(f"\n{name} <- {spelt(e)}" for name, e in pairs) + "}")
    assert [(s.target.name, s.value) for s in source.statements] == pairs
    assert [s.line for s in source.statements] == list(range(2, len(pairs) + 2))


@given(
    st.lists(
        st.tuples(
            st.sampled_from("+-*/"),
            st.sampled_from(["", "-"]),
            st.sampled_from(["2.", "3.", "7.**2", "5.**-1"]),
        )
    )
)
def test_arithmetic_binds_as_in_python(steps):
    text = "1." + "".join(" ".join(step) for step in steps[:12])
    source = parse("m.bug", f"model {{ x <- {text} }}")
    assert math.isclose(Interpreter(source, {}).value(("x",)), eval(text), rel_tol=1e-9, abs_tol=1e-9)


@given(
    plain_models, st.lists(st.sampled_from([" ", "\n", "\r\n", "\t", " # note }\n", " /* ~ */ "]), min_size=1)
)
def test_spacing_and_comments_mean_nothing(tokens, gaps):
    spaced = "".join(
        token + (" " if token in "TCI" else gaps[k % len(gaps)]) for k, token in enumerate(tokens)
    )
    assert meaning(spaced) == meaning(" ".join(tokens))


@given(plain_models, st.data())
def test_a_damaged_model_is_read_or_refused_at_a_line(tokens, data):
    place = data.draw(st.integers(0, len(tokens) - 1))
    tokens[place] = data.draw(st.sampled_from(tokens) | st.text(max_size=3))
    text = "\n".join(tokens)
    try:
        lines = [statement.line for statement in parse("m.bug", text).statements]
    except MeldError as error:
        lines = [int(re.match(r"m.bug line (\d+): ", str(error))[1])]
    assert all(1 <= line <= text.count("\n") + 1 for line in lines)


@pytest.mark.parametrize("name", AWKWARD)
def test_words_of_the_language_are_names_too(name):
    text = f"model {{ a <- b \n {name}[1] ~ dexp(1) \n {name}[2] <- b[1] \n {name}[3] <- 1 }}"
    assert [s.target.name for s in parse("m.bug", text).statements] == ["a", name, name, name]


@pytest.mark.parametrize(
    ("bare", "bracketed"),
    [("2:k-1", "2:(k-1)"), ("k+1:9", "(k+1):9"), ("1:2*k", "1:(2*k)"), ("2:(k)-(1)", "2:(k-1)")],
)
def test_a_range_binds_last_as_in_winbugs_with_a_note(bare, bracketed):
    ambiguous, clear = (parse("m.bug", f"model {{\n x <- w[{span}] }}") for span in (bare, bracketed))
    assert ambiguous.statements == clear.statements
    assert re.match(r"m.bug line 2: .* as WinBUGS does.* Add brackets", *ambiguous.notes)
    assert not clear.notes


def test_a_long_sum_is_not_deep():
    source = parse("m.bug", f"model {{ x <- 0{' + 2 - 1' * 500} }}")
    assert Interpreter(source, {}).value(("x",)) == 500


def test_a_distribution_alone():
    expected = Call("dbin", (Number(0.5), Number(9))), Bounds("T", Number(1), None)
    assert parse_distribution("prior", "dbinom(.5, 9) T(1,)") == expected
    with pytest.raises(MeldError, match="prior line 1: the text ends"):
        parse_distribution("prior", "dnorm(0,")


def test_used_names_leave_out_counters_and_targets():
    source = parse("m.bug", "model { for (i in 1:N) { for (n in i:n) { y[i, g[n]] ~ dexp(r) T(low, ) } } }")
    assert used_names(source) == {"N", "n", "g", "r", "low"}
