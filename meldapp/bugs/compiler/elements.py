"""Every scalar of a model has one number. Arrays take consecutive numbers, in row-major order."""

from dataclasses import dataclass
from math import prod

import numpy as np

from meldapp.bugs.compiler.terms import Shape
from meldapp.formats import element_name

PADDING = 0  # stands where a range is empty or a table has a hole; its value is 1


@dataclass(frozen=True)
class Variable:
    name: str
    shape: Shape
    start: int

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.size)

    @property
    def elements(self) -> np.ndarray:
        return np.arange(self.start, self.start + self.size)


class Elements:
    def __init__(self) -> None:
        self.variables: dict[str, Variable] = {}
        self.values = np.ones(1)  # NaN unless the data fix it

    def __len__(self) -> int:
        return len(self.values)

    def add(self, name: str, values: np.ndarray) -> None:
        self.variables[name] = Variable(name, values.shape, len(self))
        self.values = np.concatenate([self.values, values.ravel()])

    def variable_of(self, element: int) -> Variable:
        return next(v for v in reversed(self.variables.values()) if v.start <= element)

    def array_names(self, elements: np.ndarray) -> list[str]:
        """Of the variables that hold any of these elements, in the order of their numbers."""
        variables = list(self.variables.values())
        numbers = np.searchsorted([variable.start for variable in variables], elements, side="right") - 1
        return [variables[number].name for number in np.flatnonzero(np.bincount(numbers))]

    def name(self, element: int) -> str:
        variable = self.variable_of(element)
        index = np.unravel_index(element - variable.start, variable.shape)
        return element_name(variable.name, tuple(int(i) + 1 for i in index))
