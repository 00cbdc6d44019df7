"""A BUGS model joined with its data: relations over numbered elements, checked and ready to compile."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from meldapp.bugs.compiler.graph import Graph
from meldapp.bugs.compiler.problems import Budget, blaming
from meldapp.bugs.compiler.relations import Relation, relate
from meldapp.bugs.compiler.terms import Apply, Const, Gather, Term, constant, evaluate, gathers, rows_reading
from meldapp.bugs.compiler.unroll import Placed, in_even_groups, unroll
from meldapp.bugs.distributions.univariate import EXTENDABLE
from meldapp.bugs.numerics.arrays import maximum, minimum
from meldapp.bugs.syntax.parser import parse
from meldapp.bugs.syntax.tree import Source
from meldapp.errors import MeldError
from meldapp.formats import element_name
from meldapp.formats.text.wording import suggestion


class Model:
    """Masks (`stochastic`, `observed`, …) are boolean arrays over the elements."""

    def __init__(self, source: Source, data: Mapping[str, np.ndarray]) -> None:
        self.file, self.notes = source.file, list(source.notes)
        self.elements, placed = unroll(source, data)
        self.size, self.values = len(self.elements), self.elements.values
        self.stochastic = self.mask(p.targets for p in placed if p.statement.stochastic)
        self.observed = self.stochastic & ~np.isnan(self.values)
        placed = self._defined_once(placed)
        self.defined = self.mask(p.targets for p in placed)

        self.relations: list[Relation] = []
        budget, either_way = Budget(), []
        for part in placed:
            statement, passes = part.statement, replace(part.passes, defined=self.defined, budget=budget)
            with blaming(self.file, statement.line):
                self.relations += in_even_groups(relate, replace(part, passes=passes))
            if statement.bounds and statement.bounds.kind == "I":
                either_way.append(part.targets)
        self.graph = self._graph()
        if self.graph.on_cycles.any():
            self.relations = [self._with_fixed_trials(relation) for relation in self.relations]
            self.graph = self._graph()
        self._check_acyclic()
        self.random = self.graph.descendants(self.stochastic)
        self._check_observations()

        spelt_i = self.mask(either_way)
        self.relations = [part for r in self.relations for part in self._resolve_bounds(r, spelt_i)]
        self.relations = list(self._censor_by_intervals())
        self.censored = self.mask(r.targets for r in self.relations if r.censoring)
        self.evidence = self.observed | self.censored

    @classmethod
    def from_text(cls, file: str, text: str, data: Mapping[str, np.ndarray] | None = None) -> "Model":
        return cls(parse(file, text), data or {})

    def mask(self, groups: Iterable[np.ndarray]) -> np.ndarray:
        marked = np.zeros(self.size, dtype=bool)
        for elements in groups:
            marked[elements] = True
        return marked

    def select(self, marked: np.ndarray) -> list[Relation]:
        """The rows that define a marked element."""
        return [part for relation in self.relations for part in relation.where(relation.touches(marked))]

    def random_parents(self, relation: Relation) -> list[str]:
        """The arrays whose random elements it reads."""
        read = [gather.elements[self.random[gather.elements]] for gather in gathers(*relation.terms)]
        return self.elements.array_names(np.concatenate([np.zeros(0, dtype=int), *read]))

    def find(self, name: str, index: tuple[int, ...] = ()) -> np.ndarray:
        """The elements that a name stands for. A bare array name means all that statements define."""
        nodes = {relation.name for relation in self.relations}
        if name not in nodes:
            hint = suggestion(name, nodes, f"Its nodes are {', '.join(sorted(nodes)[:12])}.")
            raise MeldError(f"{self.file} defines no node named {name}. {hint}")
        variable = self.elements.variables[name]
        if not index:
            return variable.elements[self.defined[variable.elements]]
        shape = variable.shape or (1,)
        if len(index) == len(shape) and all(1 <= i <= n for i, n in zip(index, shape, strict=True)):
            element = variable.start + np.ravel_multi_index([i - 1 for i in index], shape)
            if self.defined[element]:
                return np.array([element])
        first, last = (self.elements.name(e) for e in self.find(name)[[0, -1]])
        spelt = element_name(name, index)
        raise MeldError(f"{self.file} defines no {spelt}. Choose an element from {first} to {last}.")

    def error(self, element: int, problem: str) -> MeldError:
        """`problem` follows the element's name."""
        line = next((r.line for r in self.relations if (r.targets == element).any()), None)
        return MeldError.at(self.file, line, f"{self.elements.name(element)} {problem}")

    def _defined_once(self, placed: list[Placed]) -> list[Placed]:
        """Drops a `<-` that only turns data into the value of a `~`, as WinBUGS allows."""
        kept, count = [], np.zeros((2, self.size), dtype=int)  # definitions of nodes, and of their data
        for part in sorted(placed, key=lambda p: p.statement.line):
            is_data = self.observed[part.targets] & (not part.statement.stochastic)
            where = is_data.astype(int), part.targets
            np.add.at(count, where, 1)
            if (twice := part.targets[count[where] > 1]).size:
                name = self.elements.name(twice[0])
                problem = (
                    f"{name} is defined more than once. Index it by every loop around it, or remove one."
                )
                raise MeldError.at(self.file, part.statement.line, problem)
            rows = np.flatnonzero(~is_data.reshape(len(is_data), -1).all(axis=1))
            if rows.size:
                kept.append(part.at(rows) if is_data.any() else part)
        if not kept:
            problem = "the model defines no node. Add a statement such as x ~ dnorm(0, 1)."
            raise MeldError.at(self.file, None, problem)
        return kept

    def _graph(self) -> Graph:
        with blaming(self.file, 0):
            return Graph(self.size, ((r.targets, r.terms) for r in self.relations))

    def _with_fixed_trials(self, relation: Relation) -> Relation:
        """WinBUGS lets observed counts give their own total, as in y[] ~ dmulti(p[], sum(y[]))."""
        if relation.family != "dmulti" or not relation.touches(self.graph.on_cycles).any():
            return relation
        weights, trials = relation.arguments
        total = self._from_data(trials)
        return relation if np.isnan(total).any() else replace(relation, arguments=(weights, Const(total)))

    def _from_data(self, term: Term) -> np.ndarray:
        """NaN in the rows that the data do not fix."""
        with np.errstate(all="ignore"):
            value = evaluate(term, lambda gather: self.values[gather.elements])
        unknown = rows_reading((term,), len(value), np.isnan(self.values))
        return np.where(unknown.reshape(-1, *[1] * len(term.core)), np.nan, value)

    def _check_acyclic(self) -> None:
        if cycle := self.graph.cycle():
            names = [self.elements.name(element) for element in cycle]
            path = " ← ".join([*(names if len(names) <= 8 else [*names[:4], "…", *names[-3:]]), names[0]])
            problem = f"depends on itself, in the cycle {path}. Remove one of these dependencies."
            raise self.error(cycle[0], problem)

    def _check_observations(self) -> None:
        for relation in self.select(self.observed):
            values = self.values[relation.targets]
            if relation.family in ("dmulti", "ddirch", "dwish") and np.isnan(values).any():
                problem = (
                    f"is missing, and {relation.family} cannot be partly observed. Give all or none of it."
                )
                raise self.error(relation.targets[np.isnan(values)][0], problem)
            if relation.is_count and (odd := relation.targets[values != np.rint(values)]).size:
                problem = (
                    f"is {self.values[odd[0]]:g} in the data, but {relation.family} gives whole numbers."
                )
                if relation.family not in EXTENDABLE:
                    raise self.error(odd[0], f"{problem} Correct the data.")
                note = self.error(odd[0], f"{problem} It is extended to real values by log-gamma.")
                self.notes.append(str(note))

    def _resolve_bounds(self, relation: Relation, spelt_i: np.ndarray) -> list[Relation]:
        if not relation.censoring:
            return [relation]
        seen = relation.touches(self.observed)
        fixed = ~rows_reading(relation.terms, len(seen), self.random)
        # With fixed parameters, I(,) is how WinBUGS writes a truncated prior.
        prior = fixed & ~seen & relation.touches(spelt_i)
        return [
            *replace(relation, censoring=None).where(seen),
            *replace(relation, censoring=None, truncation=relation.censoring).where(prior),
            *relation.where(~seen & ~prior),
        ]

    def _censor_by_intervals(self) -> Iterator[Relation]:
        """An observed dinterval is a wall that NUTS would hit. Make it a bound on the latent value too."""
        lower, upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        for relation in self.select(self.observed):
            if relation.family != "dinterval" or not isinstance(value := relation.arguments[0], Gather):
                continue
            cuts = self._from_data(relation.arguments[1])
            cuts = np.broadcast_to(np.sort(cuts), (len(relation.targets), cuts.shape[1]))
            edges = np.pad(cuts, ((0, 0), (1, 1)), constant_values=((0, 0), (-np.inf, np.inf)))
            rows = np.flatnonzero(~np.isnan(cuts).any(axis=1))
            which = np.clip(self.values[relation.targets[rows]], 0, cuts.shape[1]).astype(int)
            elements = np.broadcast_to(value.elements, len(cuts))[rows]
            np.maximum.at(lower, elements, edges[rows, which])
            np.minimum.at(upper, elements, edges[rows, which + 1])
        bounded = (np.isfinite(lower) | np.isfinite(upper)) & self.stochastic & ~self.observed
        for relation in self.relations:
            rows = relation.touches(bounded) & (relation.targets.ndim == 1)
            yield from relation.where(~rows)
            for part in relation.where(rows):
                low, high = part.censoring or (constant(-np.inf), constant(np.inf))
                least = np.floor(lower[part.targets]) + 1 if part.is_count else lower[part.targets]
                low = Apply(maximum, (low, Const(least)))
                high = Apply(minimum, (high, Const(upper[part.targets])))
                yield replace(part, censoring=(low, high))
