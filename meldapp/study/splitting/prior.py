"""Sharing out the link's prior, so that the parts' pool is the joint model's prior."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import networkx as nx
import numpy as np

from meldapp.bugs.compiler.model import Model
from meldapp.bugs.compiler.relations import Relation
from meldapp.bugs.compiler.terms import evaluate, rows_reading
from meldapp.bugs.splitting.excerpt import Joint
from meldapp.bugs.splitting.separation import Part, Separation
from meldapp.bugs.syntax.tree import Call, Expression, Number, Statement
from meldapp.errors import MeldError

PRIORS = ("auto", "poe", "dictatorial")
LEAST_LOG_PRECISION = 0.1  # the root of a vaguer lognormal has its median beyond all reason


def _over(x: Expression, m: int) -> Expression:
    if isinstance(x, Number) and np.isclose(short := float(f"{x.value / m:.6g}"), x.value / m, 1e-15, 0):
        return Number(short)
    match x:
        case Call("/", (top, Number(bottom))):
            return Call("/", (top, Number(bottom * m)))
    return Call("/", (x, Number(m)))


def _shape(a: Expression, m: int) -> Expression:
    """x^(a−1) becomes x^((a−1)/m)."""
    return _over(Number(a.value + m - 1) if isinstance(a, Number) else Call("+", (a, Number(m - 1))), m)


# family → the arguments of the density that is proportional to p^(1/m)
ROOTS: dict[str, Callable[..., tuple[Expression, ...]]] = {
    **dict.fromkeys(("dnorm", "dmnorm", "ddexp"), lambda m, centre, precision: (centre, _over(precision, m))),
    **dict.fromkeys(("dunif", "dflat"), lambda m, *limits: limits),
    **dict.fromkeys(("dbeta", "ddirch"), lambda m, *shapes: tuple(_shape(a, m) for a in shapes)),
    "dmnorm.vcov": lambda m, mean, covariance: (mean, Call("*", (Number(m), covariance))),
    "dgamma": lambda m, shape, rate: (_shape(shape, m), _over(rate, m)),
    "dexp": lambda m, rate: (_over(rate, m),),
    # The root also takes in the Jacobian 1/x, which moves the mean.
    "dlnorm": lambda m, mean, tau: (Call("+", (mean, Call("/", (Number(m - 1), tau)))), _over(tau, m)),
}


@dataclass(frozen=True, eq=False)
class Sharing:
    """`has` and `defines` are parts × link: what each shares, and for what it has the model's statement."""

    scheme: str  # root, dictatorial or flat
    has: np.ndarray
    defines: np.ndarray
    dictator: int


def share_out(joint: Joint, separation: Separation, parts: list[Part], prior: str) -> Sharing:
    model, link = joint.model, separation.link
    owns, has = np.array([part.owns for part in parts]), np.array([part.reads for part in parts])
    owners, free = np.flatnonzero(owns.any(axis=1)), owns.sum(axis=0) == 0
    relations = model.select(model.mask([link]))
    founders = free & np.isin(link, _founders(model, relations))
    dictator = int(owners[0] if owners.size else has.sum(axis=1).argmax())
    if prior != "dictatorial" and founders.all() and all(_has_root(joint, r) for r in relations):
        has = _as_tree(_whole_nodes(has, link, relations, free))
        return Sharing("root", has, has, dictator)
    # A dictator's rivals divide by their prior's density, and a whole simplex has none.
    simplex = any(np.isin(r.targets, link).all(axis=1).any() for r in relations if r.family == "ddirch")
    if prior == "dictatorial" and (len(owners) > 1 or simplex):
        cause = "the link's shares sum to 1" if simplex else "the link's parents lie in several parts"
        problem = f"{cause}, so no one part can dictate its prior. Leave the prior at auto."
        raise MeldError.at(model.file, None, problem)
    owns[dictator] |= free
    has[dictator] |= separation.link_parents(free)
    has = _as_tree(_whole_nodes(has, link, relations, free))
    if prior == "poe" or len(owners) > 1 or simplex:
        return Sharing("flat", has, owns, dictator)
    improper = np.isin(link, np.flatnonzero(model.mask(r.targets for r in relations if r.family == "dflat")))
    return Sharing("dictatorial", has, owns | has & founders & ~improper, dictator)


def rooted(statement: Statement, m: int) -> Statement:
    call = statement.value
    assert isinstance(call, Call)
    root = Call(call.function, ROOTS[call.function](m, *call.arguments))
    return replace(statement, value=root) if m > 1 else statement


def _founders(model: Model, relations: list[Relation]) -> np.ndarray:
    stochastic = (r for r in relations if r.family and not r.censoring)
    fixed = (r.targets[~rows_reading(r.terms, len(r.targets), model.random)] for r in stochastic)
    return np.flatnonzero(model.mask(fixed))


def _has_root(joint: Joint, relation: Relation) -> bool:
    if relation.family != "dlnorm":
        return relation.family in ROOTS
    precision = evaluate(relation.arguments[1], lambda gather: joint.constants[gather.elements])
    return bool((precision >= LEAST_LOG_PRECISION).all())


def _whole_nodes(
    has: np.ndarray, link: np.ndarray, relations: list[Relation], free: np.ndarray
) -> np.ndarray:
    """A part that has an element of a multivariate node takes all of it."""
    for relation in relations:
        for row in relation.targets if relation.family and relation.targets.ndim > 1 else ():
            node = np.isin(link, row)
            if free[node].all() or not relation.is_divisible:
                has[:, node] = has[:, node].any(axis=1, keepdims=True)
    return has


def _as_tree(has: np.ndarray) -> np.ndarray:
    """The parts keep their own subsets of the link if those chain them into a tree. Else each has it all."""
    shared = has.sum(axis=0) > 1
    if not shared.any():
        return np.ones_like(has)
    for k in np.flatnonzero(~shared):  # an element that one part alone needs travels with a shared one
        has[:, k] = has[:, np.argmax(shared * (1 + has[has[:, k]].any(axis=0)))] | has[:, k]
    links = np.unique(has, axis=1)
    graph = nx.Graph((m, ("link", k)) for m, k in np.argwhere(links).tolist())
    return has if nx.is_tree(graph) else np.ones_like(has)
