"""One BUGS expression, evaluated on arrays of draws."""

from collections.abc import Mapping

import numpy as np

from meldapp.bugs.compiler.elements import Elements
from meldapp.bugs.compiler.expressions.lowering import Lowering
from meldapp.bugs.compiler.problems import Problem, blaming
from meldapp.bugs.compiler.terms import evaluate
from meldapp.bugs.syntax.tree import Expression, names_in
from meldapp.formats.text.wording import listing, suggestion


def evaluate_expression(place: str, expression: Expression, arrays: Mapping[str, np.ndarray]) -> np.ndarray:
    """Each array has the draws on its first axis, and so has the result."""
    count = max(map(len, arrays.values()), default=1)
    elements, columns = Elements(), [np.ones((count, 1))]
    with blaming(place, 0):
        for name in sorted(names_in(expression)):
            if name not in arrays:
                hint = suggestion(name, arrays, f"Choose among {listing(sorted(arrays))}.")
                raise Problem(f"there is no quantity named {name}. {hint}")
            elements.add(name, np.full(arrays[name].shape[1:], np.nan))
            columns.append(arrays[name].reshape(count, -1))
        values = np.hstack(columns)
        term = Lowering(elements, defined=np.ones(len(elements), dtype=bool)).term(expression)
        result = evaluate(term, lambda gather: values[:, gather.elements])
    return np.broadcast_to(result, (count, 1, *term.core))[:, 0].copy()
