"""The syntax tree of a BUGS model."""

from collections.abc import Iterator
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Number:
    value: float


@dataclass(frozen=True)
class Span:
    """`first:last`, or the whole axis when the index was left empty."""

    first: "Expression | None" = None
    last: "Expression | None" = None


@dataclass(frozen=True)
class Name:
    name: str
    indices: "tuple[Expression | Span, ...] | None" = None
    line: int = field(default=1, compare=False)


@dataclass(frozen=True)
class Call:
    """A function or an operator."""

    function: str
    arguments: "tuple[Expression, ...]"


Expression = Number | Name | Call


@dataclass(frozen=True)
class Bounds:
    kind: str  # T truncates, C censors, I is WinBUGS's one spelling for both
    lower: Expression | None
    upper: Expression | None


@dataclass(frozen=True)
class Loop:
    counter: str
    span: Span


@dataclass(frozen=True)
class Statement:
    """`target ~ value` or `target <- value`, with the loops around it, outermost first."""

    target: Name
    value: Expression
    stochastic: bool
    line: int
    bounds: Bounds | None = None
    loops: tuple[Loop, ...] = ()

    def parts(self) -> Iterator[Expression | Span]:
        """Every subexpression, those of loops and of the target's indices included."""
        limits = (self.bounds.lower, self.bounds.upper) if self.bounds else ()
        for root in (*(loop.span for loop in self.loops), *(self.target.indices or ()), self.value, *limits):
            yield from walk(root)


@dataclass(frozen=True)
class Source:
    file: str
    statements: tuple[Statement, ...]
    declarations: tuple[Name, ...] = ()  # `var x[N]`: the indices are the extents
    notes: tuple[str, ...] = ()


def children(node: Expression | Span) -> tuple[Expression | Span, ...]:
    match node:
        case Name(indices=indices):
            return indices or ()
        case Call(arguments=arguments):
            return arguments
        case Span(first, last) if first and last:
            return first, last
    return ()


def walk(root: Expression | Span | None) -> Iterator[Expression | Span]:
    pending = [root] if root else []
    while pending:
        yield (node := pending.pop())
        pending.extend(children(node))


def names_in(root: Expression | Span | None) -> set[str]:
    return {node.name for node in walk(root) if isinstance(node, Name)}
