"""Joins a BUGS model with its data, and looks for the slips that BUGS itself lets pass.

A node whose data have another name is simply unobserved, so the prior comes back as a fit. An initial value
among the data fixes its parameter. Each is mended where it has one reading, and refused where it has two.
"""

import re
from collections.abc import Iterator, Sequence
from typing import cast

import numpy as np

from meldapp.bugs.compiler.elements import Variable
from meldapp.bugs.compiler.model import Model
from meldapp.bugs.compiler.unroll import used_names
from meldapp.bugs.syntax.tree import Call, Expression, Name, Source, Span, children
from meldapp.errors import MeldError
from meldapp.formats import element_name, read_inits
from meldapp.formats.r.values import Order
from meldapp.formats.results import Doubt
from meldapp.formats.text.wording import listing
from meldapp.melding.model.submodel import ONLY_A_PRIOR
from meldapp.study.spec.given import IN_PLACE, given_to
from meldapp.study.spec.study import Entry, Study

PREDICTION = re.compile("new|rep|pred|sim|star|tilde|fut|fore|ppc|next|miss", re.IGNORECASE)
CHOICES, LISTED = 4, 30


class ModelData:
    def __init__(self, study: Study, entry: Entry, syntax: Source) -> None:
        self.study, self.entry, self.syntax = study, entry, syntax
        self.given = given_to(study, entry)
        self.notes = self.given.notes
        self._stochastic = {s.target.name: s.line for s in reversed(syntax.statements) if s.stochastic}
        self._defined = {statement.target.name for statement in syntax.statements}
        self._wanted = used_names(syntax) | self._defined
        self._tables: list[str] = []  # that were read as one matrix
        if entry.model:
            self._find_missing()
        self._compile()
        if entry.model:
            if any([self._take_out_initial_values(), self._match_case()]):
                self._compile()
            self._check_tables()
            self._check_forgotten()
            self.notes += [*self._unused_notes(), *self._fixed_notes()]
        self.labels = self._labels()

    def initial_values(self) -> dict[int, float]:
        """By element. Those of the files under `inits` come before any that were among the data."""
        arrays, origin = dict(self.given.inits), dict(self.given.origin)
        for path in reversed(self.entry.inits):  # with a file for each chain, the first one's
            own = read_inits(
                *self.study.file(path), order=cast(Order, self.entry.array_order), read=self.entry.read
            )
            if later := [name for name in own.arrays if origin.get(name) in self.entry.inits]:
                self.notes.append(
                    f"{origin[later[0]]}: {path} has initial values for {listing(later)} already."
                )
            arrays, origin = arrays | own.arrays, origin | dict.fromkeys(own.arrays, path)
            self.notes += own.notes
        found: dict[int, float] = {}
        for name, array in arrays.items():
            if not (variable := self.model.elements.variables.get(name)):
                self.notes.append(
                    f"{origin[name]}: the model has no {name}, so its initial value is not used."
                )
            elif array.size != variable.size:
                problem = f"{name} has {array.size} initial values, but {variable.size} elements in"
                raise MeldError.at(
                    origin[name], None, f"{problem} {self.model.file}. Give one for each, or NA."
                )
            else:
                known = ~np.isnan(array.ravel())
                found |= zip(variable.elements[known].tolist(), array.ravel()[known].tolist(), strict=True)
        return found

    def _compile(self) -> None:
        self.used = self.given.used_by(self._wanted, self._wanted - _used_as_numbers(self.syntax))
        self.model = Model(self.syntax, self.given.arrays)

    @property
    def _unused(self) -> list[str]:
        return [
            n for n in self.given.unused(self.study, self._wanted) if self.given.origin[n] not in self._tables
        ]

    def _is_untouched(self, path: str) -> bool:
        return not any(self.given.origin[name] == path for name in self._wanted & set(self.given.arrays))

    def _in_other_case(self, name: str) -> list[str]:
        tables = [n for n in self.given.spare if self._is_untouched(self.given.origin[n])]
        return [other for other in dict.fromkeys([*self._unused, *tables]) if other.lower() == name.lower()]

    def _array(self, name: str) -> np.ndarray:
        return self.given.arrays.get(name, self.given.spare.get(name, np.zeros(0)))

    def _take(self, old: str, new: str) -> None:
        path, shape = self.given.origin[old], " × ".join(map(str, self._array(old).shape))
        if old in self.given.arrays:
            self.notes.append(f"{path}: took {old} for the model's {new}, which differs only in case.")
        else:
            self.notes.append(f"{path}: took the table's numbers for the model's {new} ({shape}).")
            self._tables.append(path)
        self.given.rename({old: new})

    def _find_missing(self) -> None:
        """What the model cannot be compiled without, and tables that are named after one of its nodes."""
        for name in sorted(self._wanted - set(self.given.arrays) - set(self.given.unread)):
            others, is_constant = self._in_other_case(name), name not in self._defined
            if others == [name] and (is_constant or name in self._stochastic):
                self._take(name, name)
            elif is_constant and len(others) == 1 and self._array(others[0]).size > 1:
                self._take(others[0], name)

    def _is_leaf(self, variable: Variable) -> bool:
        """No other stochastic node depends on it, as is so of an observation."""
        own = self.model.mask([variable.elements])
        return not (self.model.graph.descendants(own) & self.model.stochastic & ~own).any()

    def _is_founder(self, variable: Variable) -> bool:
        own = self.model.mask([variable.elements])
        return not (self.model.graph.ancestors(own) & self.model.stochastic & ~own).any()

    def _nodes(self, *, with_data: bool) -> Iterator[Variable]:
        for name in self._stochastic:
            variable = self.model.elements.variables[name]
            if self.model.evidence[variable.elements].any() == with_data:
                yield variable

    def _match_case(self) -> bool:
        """In BUGS, N and n are often two things. So the shape must agree too, and the node be a leaf."""
        taken = False
        for variable in self._nodes(with_data=False):
            if not (others := self._in_other_case(variable.name)):
                continue
            fits, is_leaf = _agree(self._array(others[0]).shape, variable.shape), self._is_leaf(variable)
            if len(others) == 1 and fits and is_leaf:
                self._take(others[0], variable.name)
                taken = True
            elif is_leaf or (fits and variable.size > 1):
                raise self._doubt(variable, others, "Case counts, so rename one of them")
        return taken

    def _check_tables(self) -> None:
        """A column of identifiers would shift every other, and the model would never read the last."""
        for variable in self._nodes(with_data=True):
            path = self.given.origin.get(variable.name, "")
            if (
                path in self._tables
                and len(variable.shape) == 2
                and not self.model.defined[variable.elements].reshape(variable.shape)[:, -1].any()
            ):
                problem = (
                    f"the table has {variable.shape[1]} columns, and the model's {variable.name} has fewer."
                )
                raise MeldError.at(path, None, f"{problem} Remove those that are not observations.")

    def _check_forgotten(self) -> None:
        """A node that looks like an observation has no data, while data that would fit it lie unused."""
        given, informed = self.given, self.model.evidence.any()
        idle = [
            n for n in dict.fromkeys([*given.spare, *self._unused]) if self._is_untouched(given.origin[n])
        ]
        observed = [variable.shape for variable in self._nodes(with_data=True)]
        for variable in self._nodes(with_data=False) if self._unused else ():
            if PREDICTION.search(variable.name) or not self._is_leaf(variable) or self._is_founder(variable):
                continue
            others = [
                n
                for n in dict.fromkeys([*idle, *self._unused])
                if _agree(self._array(n).shape, variable.shape)
            ]
            if informed and (variable.size == 1 or variable.shape in observed):
                others = [name for name in others if name in idle and given.origin[name] != IN_PLACE]
            if not others and variable.size > 1:
                others = [name for name in idle if self._array(name).size > 1]
            if others:
                raise self._doubt(variable, others, "If those are its data, rename them")

    def _doubt(self, variable: Variable, others: Sequence[str], mend: str) -> Doubt:
        name, entry, path = variable.name, self.entry, self.given.origin[others[0]]
        fitting = [other for other in others if _agree(self._array(other).shape, variable.shape)]
        fitting.sort(key=self.given.levels.__contains__)  # a column of text is the least likely
        ignored = list(dict.fromkeys([*others, *(n for n in self._unused if self.given.origin[n] == path)]))
        choices: dict[str, dict] = {
            f"Use {other} as {name}": {"rename": {**entry.rename, other: name}} for other in fitting[:CHOICES]
        }
        choices[f"{name} has no data"] = {"unused": (*entry.unused, *ignored)}
        sized = f"{name} ({' × '.join(map(str, variable.shape))})" if variable.shape else name
        return Doubt(
            f"{self.syntax.file} line {self._stochastic[name]}: {sized} has no data, "
            f"but {path} holds {listing(fitting or others)}, which the model does not use. {mend}. "
            f'In a study, add rename = {{ "{(fitting or others)[0]}" = "{name}" }}, '
            "or list them under unused.",
            choices,
        )

    def _take_out_initial_values(self) -> bool:
        """A list or a file of nothing but parameters, of which one would otherwise be fixed outright."""
        given, variables, taken = self.given, self.model.elements.variables, False
        files = [tuple(n for n in given.arrays if given.origin[n] == path) for path in given.formats]
        for group in [*given.lists, *files]:
            names = [name for name in group if name in given.arrays and name in self._wanted]
            if not names or set(names) & set(self.entry.fixed) or not set(names) <= set(self._stochastic):
                continue
            path = given.origin[names[0]]
            says_so = bool(re.search("init|start", path.rpartition("/")[2], re.IGNORECASE))
            fixed = [name for name in names if self._is_fixed(variables[name])]
            if not fixed and (not says_so or any(self._is_leaf(variables[name]) for name in names)):
                continue
            if sum(self._is_leaf(variables[name]) for name in names) and not says_so:
                continue
            if not says_so and group not in given.lists:
                raise Doubt(
                    f"{path}: this holds only parameters ({listing(names)}), so it may be initial values. "
                    f"As data it would fix {fixed[0]}. Give it as inits, "
                    f'or in a study add fixed = ["{fixed[0]}"].',
                    {
                        "They are initial values": {"starts": (*self.entry.starts, *names)},
                        f"Fix {listing(names)}": {"fixed": (*self.entry.fixed, *names)},
                    },
                )
            given.inits |= given.remove(names, "starts")
            self.notes.append(
                f"{path}: took {listing(names)} for initial values, as they are parameters and stand apart "
                "from the data. To fix them, put them in the list of data."
            )
            taken = True
        return taken

    def _is_fixed(self, variable: Variable) -> bool:
        """It has a prior and children, and the data give all of it, so the prior does nothing."""
        own = variable.elements[self.model.stochastic[variable.elements]]
        return (
            bool(self.model.observed[own].all())
            and self._is_founder(variable)
            and not self._is_leaf(variable)
        )

    def _fixed_notes(self) -> Iterator[str]:
        for variable in self._nodes(with_data=True):
            name = variable.name
            in_file = self.given.origin.get(name, IN_PLACE) != IN_PLACE and name in self.given.arrays
            if in_file and name not in self.entry.fixed and self._is_fixed(variable):
                yield (
                    f"{self.given.origin[name]}: {name} has a prior, but the data fix it, "
                    "so it is not estimated. If that is an initial value, move it to the inits."
                )

    def _unused_notes(self) -> Iterator[str]:
        given, unused = self.given, self._unused
        if given.formats and not self.model.evidence.any():
            yield f"{self.entry.model}: no node is observed, so this submodel {ONLY_A_PRIOR}." + (
                f" The data hold {', '.join(unused[:8])}, which the model does not use. Check the names."
                * bool(unused)
            )
            return
        unused += [
            name
            for name in given.unread
            if name not in given.arrays and given.origin[name] not in self._tables
        ]
        for path in dict.fromkeys(given.origin[name] for name in unused):
            names = [name for name in unused if given.origin[name] == path]
            yield f"{path}: {self.entry.model} does not use {listing(names)}."

    def _labels(self) -> dict[str, str]:
        """An axis that a column of text indexes takes its labels."""
        levels = {name: labels for name, labels in self.given.levels.items() if name in self.used}
        axes: dict[str, dict[int, tuple[str, ...]]] = {}
        for part in (
            part for statement in self.syntax.statements for part in (statement.target, *statement.parts())
        ):
            for axis, index in enumerate(part.indices or () if isinstance(part, Name) else ()):
                if isinstance(part, Name) and isinstance(index, Name) and index.name in levels:
                    axes.setdefault(part.name, {})[axis] = levels[index.name]
        for name, labels in levels.items():
            numbered = [f"{number} = {label}" for number, label in enumerate(labels, start=1)]
            shown = ", ".join(numbered[:LISTED]) + ", …" * (len(labels) > LISTED)
            self.notes.append(f"{self.given.origin[name]}: {name} is numbered {shown}.")
        found = {}
        for name in self._defined & set(axes):
            for at in np.ndindex(self.model.elements.variables[name].shape):
                words = [
                    own[i] if i < len(own := axes[name].get(k, ())) else str(i + 1) for k, i in enumerate(at)
                ]
                found[element_name(name, tuple(i + 1 for i in at))] = ", ".join(words)
        return found


def _agree(shape: tuple[int, ...], other: tuple[int, ...]) -> bool:
    return [n for n in shape if n != 1] == [n for n in other if n != 1]


def _used_as_numbers(syntax: Source) -> set[str]:
    """Other than as an index, to be counted or compared, or as the outcome of a dcat."""
    found, pending = set(), list[Expression | Span]()
    for statement in syntax.statements:
        pending.append(statement.value)
        if not (isinstance(statement.value, Call) and statement.value.function == "dcat"):
            found.add(statement.target.name)
    while pending:
        match node := pending.pop():
            case Name(name):
                found.add(name)
            case Call(function) if function not in ("length", "dim", "max", "equals", "==", "!="):
                pending.extend(children(node))
    return found
