"""What one submodel's files were read as, for its card and its editor."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from meldapp.bugs.compiler.model import Model
from meldapp.errors import MeldError
from meldapp.study.inspection import describe_draws, summary_table
from meldapp.study.spec.given import given_to
from meldapp.study.spec.study import Entry, Study
from meldapp.study.submodels import opinions
from meldapp.study.submodels.bugs.prior import role_of
from meldapp.study.submodels.bugs.submodel import BugsSource
from meldapp.study.submodels.draws import DrawsSource
from meldapp.study.submodels.sources import Source, opinion_source

SHOWN_ROWS = 60


@dataclass(frozen=True)
class Node:
    """A whole array."""

    name: str
    shape: tuple[int, ...]
    kind: str  # stochastic, observed or deterministic
    parents: tuple[str, ...]
    is_link: bool


@dataclass(frozen=True, eq=False)
class Description:
    problem: str = ""  # with the files
    link_problem: str = ""
    candidates: tuple[str, ...] = ()  # names that could be the link
    link: tuple[str, ...] = ()  # its own elements
    role: str = ""
    read: tuple[str, ...] = ()  # a line for each file, or set of draws
    table: pd.DataFrame = field(default_factory=pd.DataFrame)
    notes: tuple[str, ...] = ()
    graph: tuple[Node, ...] = ()
    fit: opinions.QuantileFit | None = None


def describe(study: Study, entry: Entry, source: Source | None) -> Description:
    fit = None
    if entry.quantiles:
        fit = opinions.fit_quantiles(f"The prior of {entry.name}", entry.quantiles, entry.family)
    if entry.prior and not entry.data and not entry.values:  # so that a typo shows before the link is known
        opinion_source(study, entry, len(entry.prior))
    if source is None:
        return Description(role="founder", fit=fit)
    found = Description(candidates=tuple(source.nodes), notes=source.notes, fit=fit)
    names = entry.link or entry.shares or study.link
    try:
        link = tuple(element for name in names for element in source.expand(name))
    except MeldError as error:
        found, link = replace(found, link_problem=str(error)), ()

    if isinstance(source, DrawsSource):
        read = tuple(f"{label.capitalize()}: {describe_draws(draws)}" for label, draws in source.sets.items())
        columns = next(iter(source.sets.values())).columns
        shown = {name: columns[name] for name in list(dict.fromkeys([*link, *columns]))[:SHOWN_ROWS]}
        return replace(found, link=link, role="draws", read=read, table=summary_table(shown))
    given = given_to(study, entry)
    read = tuple(f"{path}: {format}" for path, format in given.formats.items())
    shown = {name: given.arrays[name] for name in list(given.arrays)[:SHOWN_ROWS]}
    table = summary_table(shown)
    table.insert(1, "shape", [" × ".join(map(str, array.shape)) or "1" for array in shown.values()])
    found = replace(found, link=link, read=read, table=table)
    if not isinstance(source, BugsSource):
        return found
    elements = source.elements(link)
    role = role_of(source.model, elements) if link else ""
    return replace(found, role=role, graph=_graph(source.model, elements))


def _graph(model: Model, link: np.ndarray) -> tuple[Node, ...]:
    """Constants are left out, as the paper leaves them out."""
    parents: dict[str, set[str]] = {}
    for relation in model.select(model.random):
        parents.setdefault(relation.name, set()).update(model.random_parents(relation))
    variables = model.elements.variables
    masks = {"observed": model.evidence, "stochastic": model.stochastic, "deterministic": model.random}
    nodes = []
    for name, found in parents.items():
        variable = variables[name]
        kind = next(kind for kind, mask in masks.items() if mask[variable.elements].any())
        names = tuple(sorted(found, key=lambda parent: variables[parent].start))
        nodes.append(Node(name, variable.shape, kind, names, bool(np.isin(variable.elements, link).any())))
    return tuple(nodes)
