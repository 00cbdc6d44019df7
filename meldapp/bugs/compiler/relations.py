"""Placed statements → relations: terms for every argument, checked against the distribution."""

from dataclasses import dataclass, replace

import numpy as np

from meldapp.bugs.compiler.lowering import describe, fit, squeezed
from meldapp.bugs.compiler.problems import Problem
from meldapp.bugs.compiler.terms import Const, Term, at_rows, constant
from meldapp.bugs.compiler.unroll import Placed
from meldapp.bugs.distributions.multivariate import MULTIVARIATE, Multivariate
from meldapp.bugs.distributions.univariate import UNIVARIATE, Univariate
from meldapp.bugs.syntax.tree import Call, Expression
from meldapp.formats.text.wording import counted, suggestion

Interval = tuple[Term, Term]


@dataclass(frozen=True, eq=False)
class Relation:
    """Passes of one statement. A `<-` has no family, and its right side as its one argument."""

    name: str
    line: int
    targets: np.ndarray  # (rows, *core)
    family: str | None
    arguments: tuple[Term, ...]
    truncation: Interval | None = None  # part of the prior: the density is renormalised
    censoring: Interval | None = None  # an observation: the value is known to lie inside

    @property
    def distribution(self) -> Univariate | Multivariate:
        assert self.family
        return UNIVARIATE.get(self.family) or MULTIVARIATE[self.family]

    @property
    def is_count(self) -> bool:
        return self.family == "dmulti" or (self.family in UNIVARIATE and UNIVARIATE[self.family].count)

    @property
    def is_divisible(self) -> bool:
        """Whether some elements of a node can be fixed, and the others left free."""
        return self.family in MULTIVARIATE and MULTIVARIATE[self.family].divisible

    @property
    def terms(self) -> tuple[Term, ...]:
        return (*self.arguments, *(self.truncation or ()), *(self.censoring or ()))

    @property
    def heads(self) -> np.ndarray:
        """Each row's first element."""
        return self.targets.reshape(len(self.targets), -1)[:, 0]

    def touches(self, marked: np.ndarray) -> np.ndarray:
        """Which rows define a marked element."""
        return marked[self.targets].reshape(len(self.targets), -1).any(axis=1)

    def where(self, keep: np.ndarray) -> "list[Relation]":
        """The rows to keep, as a list of one relation or none."""
        if not keep.any():
            return []
        if keep.all():
            return [self]
        rows = np.flatnonzero(keep)
        truncation, censoring = (
            bounds and (at_rows(bounds[0], rows), at_rows(bounds[1], rows))
            for bounds in (self.truncation, self.censoring)
        )
        arguments = tuple(at_rows(argument, rows) for argument in self.arguments)
        kept = replace(self, targets=self.targets[rows], arguments=arguments)
        return [replace(kept, truncation=truncation, censoring=censoring)]


def relate(placed: Placed) -> Relation:
    statement = placed.statement
    name, line, call = statement.target.name, statement.line, statement.value
    if not statement.stochastic:
        return Relation(name, line, placed.targets, None, (placed.value(),))

    assert isinstance(call, Call)
    family = call.function
    distribution = UNIVARIATE.get(family) or MULTIVARIATE.get(family)
    if distribution is None:
        otherwise = "Choose one in docs/bugs.md, or use the zeros trick."
        mend = suggestion(family, UNIVARIATE | MULTIVARIATE, otherwise)
        raise Problem(f"the distribution {family} is not supported. {mend}")
    expected = distribution.parameters
    if len(call.arguments) != len(expected):
        listed = f"{counted(len(expected), 'argument')} ({', '.join(expected)})"
        takes = listed if expected else "no arguments"
        raise Problem(f"{family} takes {takes}, got {len(call.arguments)}. Check the commas and brackets.")
    arguments = tuple(
        fit(placed.passes.term(argument), rank, f"the {parameter} of {family}")
        for argument, rank, parameter in zip(call.arguments, distribution.ranks, expected, strict=True)
    )
    core = arguments[0].core if isinstance(distribution, Multivariate) else ()
    if squeezed(core) != squeezed(placed.targets.shape[1:]):
        mend = "Check the ranges on both sides." if core else "Put it in a loop."
        raise Problem(
            f"{family} gives {describe(core)}, but {name} has {describe(placed.targets.shape[1:])}. {mend}"
        )
    if core and {n for argument in arguments for n in argument.core} != {core[0]}:
        sizes = " and ".join(describe(argument.core) for argument in arguments)
        raise Problem(f"the arguments of {family} have {sizes}. Make their ranges agree.")
    relation = Relation(name, line, placed.targets.reshape(-1, *core), family, arguments)

    if not (bounds := statement.bounds) or not (bounds.lower or bounds.upper):
        return relation
    if isinstance(distribution, Multivariate) or not (distribution.cdf or family == "dflat"):
        raise Problem(f"{bounds.kind}(,) is not supported on {family}. Remove it, or bound another node.")
    interval = _bound(placed, bounds.lower, -np.inf), _bound(placed, bounds.upper, np.inf)
    if bounds.kind == "T":
        return replace(relation, truncation=interval)
    return replace(relation, censoring=interval)


def _bound(placed: Placed, node: Expression | None, default: float) -> Term:
    if node is None:
        return constant(default)
    term = fit(replace(placed.passes, lenient=True).term(node), 0, "a bound")
    return Const(np.where(np.isnan(term.value), default, term.value)) if isinstance(term, Const) else term
