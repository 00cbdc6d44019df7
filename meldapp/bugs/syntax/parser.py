"""BUGS text → syntax tree."""

import re
from dataclasses import replace
from functools import cache
from typing import Any

from lark import Lark, Token, Tree, UnexpectedCharacters, UnexpectedInput, UnexpectedToken, v_args
from lark.exceptions import VisitError
from lark.visitors import Transformer_NonRecursive

from meldapp import limits
from meldapp.bugs.syntax.tree import (
    Bounds,
    Call,
    Expression,
    Loop,
    Name,
    Number,
    Source,
    Span,
    Statement,
    children,
)
from meldapp.errors import MeldError

INVERSE_LINKS = {"log": "exp", "logit": "ilogit", "probit": "phi", "cloglog": "icloglog"}
ALIASES = {
    "dbinom": "dbin",
    "dchisq": "dchisqr",
    "ddirich": "ddirch",
    "dnbinom": "dnegbin",
    "dweibull": "dweib",
}
# What to suggest first when several tokens could follow.
EXPECTED = {
    "IN": "'in'",
    "TILDE": "'~' or '<-'",
    "NUMBER": "a number or a name",
    "RPAR": "')' or ','",
    "RSQB": "']' or ','",
    "COLON": "':'",
    "RBRACE": "a new statement or '}'",
    "LBRACE": "'{'",
    "LPAR": "'('",
    "COMMA": "','",
    "NAME": "a name",
}


def parse(file: str, text: str) -> Source:
    builder = _Builder(file)
    declarations, statements = builder.transform(_tree(file, text, "start"))
    return _checked(Source(file, statements, declarations, tuple(dict.fromkeys(builder.notes))))


def parse_distribution(file: str, text: str) -> tuple[Call, Bounds | None]:
    """The right side of a `~`, such as `dnorm(0, 0.01) T(0,)`."""
    value, bounds = _Builder(file).transform(_tree(file, text, "prior"))
    _checked(Source(file, (Statement(Name(""), value, True, 1, bounds),)))
    return value, bounds


@cache
def _lark() -> Lark:
    return Lark.open("grammar.lark", rel_to=__file__, parser="lalr", start=["start", "prior"])


def _tree(file: str, text: str, start: str) -> Tree:
    if len(text) > limits.MODEL_BYTES:
        size = limits.MODEL_BYTES // 2**20
        raise MeldError.at(file, None, f"a model may be up to {size} MB of text. Move data to a data file.")
    try:
        return _lark().parse(text, start=start)
    except UnexpectedInput as error:
        raise MeldError.at(file, max(error.line, 1), _syntax_problem(error, text)) from None


def _syntax_problem(error: UnexpectedInput, text: str) -> str:
    if re.search(r"^[ \t]*model[ \t]+[\w.]+[ \t]*;", text, re.MULTILINE):
        return "this is the dialect of BUGS 0.6 ('model name;'). Keep only the statements, in 'model { … }'."
    if isinstance(error, UnexpectedCharacters):
        return f"the character {error.char!r} has no meaning in BUGS. Retype or remove it."
    assert isinstance(error, UnexpectedToken)
    if re.match(r"[^#]*\bif\s*\(", text[: error.token.end_pos or 0].rpartition("\n")[2]):
        return "BUGS has no if statement. Choose between values with ifelse(test, yes, no) or step(x)."
    accepted = error.accepts or error.expected
    if "MODEL" in accepted:
        return "expected 'model {' here. Put the statements in 'model { … }', with no data before it."
    wanted = next((words for token, words in EXPECTED.items() if token in accepted), None)
    if wanted is None or accepted == {"$END"}:
        return f"'{error.token}' comes after the end. Check the brackets, and keep data in a file of its own."
    if error.token.type == "$END":
        return f"the text ends where {wanted} should follow. Check that every bracket is closed."
    return f"expected {wanted}, but found '{error.token}'. Check this line and the end of the one before."


def _checked(source: Source) -> Source:
    """Later passes recurse, so depth is bounded here."""
    declared = (Statement(name, Number(0), False, name.line) for name in source.declarations)
    for statement in (*source.statements, *declared):
        bounds = (statement.bounds.lower, statement.bounds.upper) if statement.bounds else ()
        level = [statement.target, statement.value, *(x.span for x in statement.loops), *filter(None, bounds)]
        for _ in range(limits.NESTING_DEPTH):
            if not (level := [child for node in level for child in children(node)]):
                break
        else:
            raise _too_deep(source.file, statement.line)
    return source


def _too_deep(file: str, line: int) -> MeldError:
    problem = f"this is nested more than {limits.NESTING_DEPTH} deep. Break it into several statements."
    return MeldError.at(file, line, problem)


@v_args(inline=True)
class _Builder(Transformer_NonRecursive):
    def __init__(self, file: str) -> None:
        super().__init__(visit_tokens=False)
        self.file = file
        self.notes: list[str] = []
        self.line = 0  # of the name read last
        self.bare: dict[int, Expression] = {}  # by identity: arithmetic that no brackets enclose

    def transform(self, tree: Tree) -> Any:
        try:
            return super().transform(tree)
        except VisitError as error:
            raise error.orig_exc from None

    def start(self, declarations: Any, data: Any, model: Any) -> Any:
        return declarations, (*(data or ()), *model)

    def prior(self, distribution: Any) -> Any:
        return distribution

    def declarations(self, *declared: Name) -> tuple[Name, ...]:
        return declared

    def declared(self, name: Token, sizes: tuple[Expression, ...] | None) -> Name:
        return self.name(name, sizes or None)

    def data_block(self, statements: tuple[Statement, ...]) -> tuple[Statement, ...]:
        for statement in statements:
            if statement.stochastic:
                problem = "'~' is not supported in a data block. Simulate those values into a data file."
                raise MeldError.at(self.file, statement.line, problem)
        return statements

    def block(self, *groups: tuple[Statement, ...]) -> tuple[Statement, ...]:
        return tuple(statement for group in groups for statement in group)

    def loop(self, counter: Token, span: Span, body: tuple[Statement, ...]) -> tuple[Statement, ...]:
        if any(len(statement.loops) >= limits.NESTING_DEPTH for statement in body):
            raise _too_deep(self.file, counter.line or 1)
        return tuple(replace(s, loops=(Loop(str(counter), span), *s.loops)) for s in body)

    def stochastic(self, target: Name, distribution: Any) -> tuple[Statement]:
        return (Statement(target, distribution[0], True, target.line, distribution[1]),)

    def logical(self, target: Name, value: Expression) -> tuple[Statement]:
        return (Statement(target, value, False, target.line),)

    def linked(self, link: Token, target: Name, value: Expression) -> tuple[Statement]:
        if link not in INVERSE_LINKS:
            problem = f"{link}() cannot stand on the left. Use one of {', '.join(INVERSE_LINKS)}."
            raise MeldError.at(self.file, link.line, problem)
        return self.logical(target, Call(INVERSE_LINKS[link], (value,)))

    def distribution(self, name: Token, arguments: Any, bounds: Bounds | None) -> tuple[Call, Bounds | None]:
        return Call(ALIASES.get(name, str(name)), arguments or ()), bounds

    def bounds(self, kind: Token, lower: Expression | None, upper: Expression | None) -> Bounds:
        return Bounds(kind[0], lower, upper)

    def name(self, name: Token, indices: Any) -> Name:
        self.line = name.line or 1
        return Name(str(name), indices, self.line)

    def indices(self, *indices: Expression | Span | None) -> tuple[Expression | Span, ...]:
        return tuple(index or Span() for index in indices)

    def span(self, first: Expression, last: Expression) -> Span:
        if id(first) in self.bare or id(last) in self.bare:
            self.notes.append(
                f"{self.file} line {self.line}: a range such as 2:k-1 is read as 2:(k-1), as WinBUGS does. "
                "JAGS reads (2:k)-1. Add brackets to say which you mean."
            )
        return Span(first, last)

    def arguments(self, *arguments: Expression) -> tuple[Expression, ...]:
        return arguments

    def sum(self, first: Expression, *rest: Any) -> Expression:
        terms = [first, *map(self.sign, rest[::2], rest[1::2])]
        while len(terms) > 1:  # pair them up, so that a long linear predictor is not deep
            pairs = [tuple(terms[i : i + 2]) for i in range(0, len(terms), 2)]
            terms = [Call("+", pair) if len(pair) == 2 else pair[0] for pair in pairs]
        self.bare[id(terms[0])] = terms[0]
        return terms[0]

    def product(self, left: Expression, operator: Token, right: Expression) -> Call:
        result = self.binary(left, operator, right)
        self.bare[id(result)] = result
        return result

    def bracketed(self, inner: Expression) -> Expression:
        self.bare.pop(id(inner), None)
        return inner

    def binary(self, left: Expression, operator: Token, right: Expression) -> Call:
        return Call("^" if operator == "**" else str(operator), (left, right))

    def sign(self, sign: Token, operand: Expression) -> Expression:
        return Call("-", (operand,)) if sign == "-" else operand

    def negate(self, operand: Expression) -> Call:
        return Call("!", (operand,))

    def number(self, text: Token) -> Number:
        return Number(float(text))

    def call(self, name: Token, arguments: tuple[Expression, ...]) -> Call:
        return Call(str(name), arguments)
