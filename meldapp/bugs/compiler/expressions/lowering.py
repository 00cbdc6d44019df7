"""Syntax → terms: resolves every index, for all passes of a statement's loops at once."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import reduce
from math import prod

import numpy as np

from meldapp.bugs.compiler.elements import PADDING, Elements
from meldapp.bugs.compiler.expressions import calls, vocabulary
from meldapp.bugs.compiler.expressions.shapes import check_rank, fit
from meldapp.bugs.compiler.problems import Budget, Empty, NotYet, Problem, check_size
from meldapp.bugs.compiler.terms import (
    Apply,
    Const,
    Gather,
    Term,
    constant,
    count_rows,
    evaluate,
    gathers,
    reshaped,
)
from meldapp.bugs.numerics import arrays, functions
from meldapp.bugs.numerics.functions import ELEMENTWISE, REDUCTIONS
from meldapp.bugs.syntax.tree import Call, Expression, Name, Number, Span, as_index

_EMPTY = -(2**62)  # the position of an empty range


class Ragged(Exception):
    """A range's length varies between passes, so they must be lowered in groups of equal length."""

    def __init__(self, lengths: np.ndarray) -> None:
        self.lengths = lengths


@dataclass(frozen=True)
class Lowering:
    """The passes of one statement's loops."""

    elements: Elements
    counters: dict[str, np.ndarray] = field(default_factory=dict)
    rows: int = 1
    # Elements that some statement defines. Until it is known, indices must be fixed and nothing is folded.
    defined: np.ndarray | None = None
    lenient: bool = False  # missing data is allowed
    masks: list[np.ndarray] | None = None  # inside a reduction, which entries of each vector are real
    budget: Budget = field(default_factory=Budget)

    def at(self, rows: np.ndarray) -> "Lowering":
        return replace(self, counters={k: v[rows] for k, v in self.counters.items()}, rows=len(rows))

    def term(self, node: Expression) -> Term:
        masks = len(self.masks or ())
        match node:
            case Number(value):
                return constant(value)
            case Name(name, None) if name in self.counters:
                counter = _collapsed(self.counters[name])
                self.budget.spend(len(counter))
                return Const(counter.astype(float))
            case Name():
                term = self._reference(node)
            case Call():
                term = self._call(node)
        if (size := prod(term.core)) > 1:
            check_size(count_rows(term) * size)
            if self.masks is not None and len(self.masks) == masks:
                self.masks.append(np.ones((1, size), dtype=bool))
        return term

    def integers(self, node: Expression, what: str) -> np.ndarray:
        """The fixed whole numbers that `node` takes, of shape (rows or 1, *core)."""
        return self._whole(replace(self, masks=None).term(node), what)

    def fixed(self, term: Term, what: str) -> np.ndarray:
        for gather in gathers(term):
            if (unknown := gather.elements[np.isnan(self.elements.values[gather.elements])]).size:
                name = self.elements.name(unknown[0])
                raise NotYet(f"{what} depends on {name}, which the data do not fix. Give it in the data.")
        return evaluate(term, lambda gather: self.elements.values[gather.elements])

    def _whole(self, term: Term, what: str) -> np.ndarray:
        value = self.fixed(term, what)
        if (odd := value[~((abs(value - np.rint(value)) < 1e-8) & (abs(value) < 1e15))]).size:
            raise Problem(f"{what} must be a whole number, but is {odd[0]:g}. Check the data.")
        return np.rint(value).astype(np.int64)

    def span(self, span: Span, what: str) -> tuple[np.ndarray, np.ndarray]:
        """First values and lengths."""
        assert span.first and span.last
        first, last = (self.integers(end, what) for end in (span.first, span.last))
        if first.size > len(first) or last.size > len(last):
            raise Problem(f"{what} must run between single numbers. Add an index.")
        return first.ravel(), np.maximum(last.ravel() - first.ravel() + 1, 0)

    def positions(self, index: Expression | Span, extent: int, name: str) -> np.ndarray:
        """Where one index points, from 1: shape (rows or 1,) or (rows or 1, length)."""
        if not isinstance(index, Span):
            return self._listed(replace(self, masks=None).term(index), name)
        if index.first is None:
            return np.arange(1, extent + 1)[None]
        first, lengths = self.span(index, f"the range of {name}")
        check_size(float(lengths.max()) * len(lengths))
        steps = np.arange(max(lengths.max(), 1))
        if lengths.min() == len(steps):
            return first[:, None] + steps
        if self.masks is not None:
            self.masks.append(steps < lengths[:, None])
            return np.where(lengths[:, None] == 0, _EMPTY, first[:, None] + steps * self.masks[-1])
        if lengths.min() < lengths.max():
            raise Ragged(lengths)
        raise Empty(f"the range of {name} is empty. Check that it runs upwards.")

    def _listed(self, index: Term, name: str) -> np.ndarray:
        if len(index.core) > 1:
            raise Problem(f"the index of {name} is a matrix. Use a number, a vector or a range.")
        found = self._whole(index, f"the index of {name}")
        return found.ravel() if found.size == len(found) else found

    def locate(self, name: str, axes: list[np.ndarray]) -> np.ndarray:
        """Element numbers, of shape (rows or 1, *core), from each axis's positions."""
        variable = self.elements.variables[name]
        shape = variable.shape or (1,) * len(axes)
        rank = sum(axis.ndim - 1 for axis in axes)
        axes = [_collapsed(axis) for axis in axes]
        width = prod(float(axis.shape[1]) for axis in axes if axis.ndim == 2)
        self.budget.spend(max(map(len, axes), default=1) * width)
        found, empty, placed = np.zeros((1,) * (rank + 1), dtype=np.int64), np.False_, 0
        for number, (axis, extent) in enumerate(zip(axes, shape, strict=True), start=1):
            if (outside := axis[((axis < 1) | (axis > extent)) & (axis != _EMPTY)]).size:
                raise Problem(
                    f"index {number} of {name} reaches {outside[0]}, but runs from 1 to {extent}. "
                    "Check the loop bounds against the size of the data."
                )
            sizes = [len(axis), *[1] * rank]
            if axis.ndim == 2:
                placed += 1
                sizes[placed] = axis.shape[1]
            found = found * extent + axis.reshape(sizes) - 1
            empty = empty | (axis.reshape(sizes) == _EMPTY)
        return np.where(empty, PADDING, variable.start + found)

    def _reference(self, node: Name) -> Term:
        name = node.name
        if name not in self.elements.variables:
            if name in self.counters:
                raise Problem(f"{name} is a loop counter, so it takes no index. Rename the counter.")
            raise NotYet(f"the size of {name} cannot be worked out. Give its ranges in full, or in the data.")
        shape = self.elements.variables[name].shape
        indices = (Span(),) * len(shape) if node.indices is None else node.indices
        check_rank(name, shape, len(indices))
        if self.masks is not None and sum(isinstance(index, Span) for index in indices) > 1:
            return replace(self, masks=None)._reference(node)
        axes: list[np.ndarray] = []
        random: list[tuple[int, Term]] = []
        masks = len(self.masks or ())
        for index, extent in zip(indices, shape or (1,) * len(indices), strict=True):
            if isinstance(index, Span):
                axes.append(self.positions(index, extent, name))
                continue
            chooser = replace(self, masks=None).term(index)
            try:
                axes.append(self._listed(chooser, name))
            except NotYet:
                if self.defined is None:
                    raise
                chooser = fit(
                    chooser, int(len(indices) == 1 and prod(chooser.core) > 1), f"a random index of {name}"
                )
                random.insert(0, (sum(axis.ndim - 1 for axis in axes), chooser))
                axes.append(np.arange(1, extent + 1)[None])
        if len(self.masks or ()) > masks and sum(axis.ndim - 1 for axis in axes) > 1 + len(random):
            return replace(self, masks=None)._reference(node)  # only vectors can be padded
        term = self._values(self.locate(name, axes), lenient=self.lenient or bool(random))
        for axis, chooser in random:
            term = calls.picked(term, axis, chooser)
        return term

    def _values(self, found: np.ndarray, *, lenient: bool) -> Term:
        if self.defined is None:
            return Gather(found)
        values, defined = self.elements.values[found], self.defined[found]
        if not lenient and (missing := found[~defined & np.isnan(values)]).size:
            raise Problem(
                f"{self.elements.name(missing[0])} is used, but the data leave it missing and no statement "
                "defines it. Give it a value or a distribution."
            )
        return Gather(found) if defined.any() else Const(values, found.shape[1:])

    def _call(self, node: Call) -> Term:
        name, count = node.function, len(node.arguments)
        if name not in vocabulary.FUNCTIONS:
            raise vocabulary.unknown_function(name)
        whole = replace(self, masks=None, lenient=self.lenient or name in ("length", "dim"))
        if name in ELEMENTWISE:
            arity, function = ELEMENTWISE[name]
            calls.check_count(name, count, arity)
            return calls.elementwise(name, function, [self.term(argument) for argument in node.arguments])
        if name == "inprod":
            calls.check_count(name, count, 2)
            return self._reduction("sum", Call("*", node.arguments))
        if name in ("sum", "prod", "max", "min") and count > 1:
            merge = {"sum": "add", "prod": "multiply", "max": "maximum", "min": "minimum"}[name]
            parts = tuple(self._reduction(name, argument) for argument in node.arguments)
            return Apply(lambda *values: reduce(arrays.either(merge), values), parts)
        if name in REDUCTIONS:
            calls.check_count(name, count, 1)
            return self._reduction(name, node.arguments[0])
        if name == ":":
            values = _collapsed(self.positions(Span(*node.arguments), 0, "values"))
            self.budget.spend(values.size)
            return Const(values.astype(float), values.shape[1:])
        if name == "[":
            return whole._indexed(*node.arguments)
        if name == "rep":
            calls.check_count(name, count, 2)
            times = _collapsed(self.integers(node.arguments[1], "the count of rep"))
            if len(times) > 1:
                raise Ragged(np.unique(times.reshape(len(times), -1), axis=0, return_inverse=True)[1].ravel())
            return calls.repeated(whole.term(node.arguments[0]), times.ravel())
        if name == "c":
            return calls.joined([*whole._unless_empty(node.arguments)])
        terms = [whole.term(argument) for argument in node.arguments]
        if name == "diag" and [term.core for term in terms] == [()]:  # the identity of that size
            terms = [whole.term(Call("rep", (Number(1), *node.arguments)))]
        return calls.applied(name, terms)

    def _unless_empty(self, nodes: tuple[Expression, ...]) -> Iterator[Term]:
        for node in nodes:
            with suppress(Empty):
                yield self.term(node)

    def _indexed(self, array: Expression, *indices: Expression) -> Term:
        """Entries of a computed value, as in NIMBLE's (A %*% b)[1:3, 1]."""
        term, name = self.term(array), "the bracketed value"
        shape = term.core + (1,) * (len(indices) - len(term.core))  # to NIMBLE, a vector is a column
        check_rank(name, shape, len(indices))
        axes = [self.positions(as_index(i), extent, name) for i, extent in zip(indices, shape, strict=True)]
        numbered = Elements()
        numbered.add(name, np.broadcast_to(0.0, shape))
        places = replace(self, elements=numbered).locate(name, axes).astype(float)
        core = places.shape[1:]
        return Apply(
            functions.Lookup(-1),
            (Const(places, core), reshaped(term, (*(1,) * len(core), prod(shape)))),
            core,
        )

    def _reduction(self, name: str, argument: Expression) -> Term:
        masks: list[np.ndarray] = []
        try:
            term = replace(self, masks=masks).term(argument)
        except Problem:
            if all(mask.all() for mask in masks):
                raise
            term, masks = replace(self, masks=None).term(argument), []  # padding may be what broke it
        padded = not all(mask.all() for mask in masks)
        if padded and not all(np.array_equal(mask, masks[0]) for mask in masks):
            term, padded = replace(self, masks=None).term(argument), False
        size = prod(term.core)
        if not padded and size == 1 and name not in ("sd", "var"):
            return reshaped(term, ())
        real = Const(masks[0] if padded else np.ones((1, size), dtype=bool), (size,))
        return Apply(REDUCTIONS[name], (reshaped(term, (size,)), real))


def _collapsed(values: np.ndarray) -> np.ndarray:
    return values[:1] if len(values) > 1 and (values == values[0]).all() else values
