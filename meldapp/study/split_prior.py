"""Sharing out the link's prior, so that the parts' pool is the joint model's prior."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import groupby

import networkx as nx
import numpy as np

from meldapp.bugs.excerpt import Joint
from meldapp.bugs.model import Model
from meldapp.bugs.parser import parse_distribution
from meldapp.bugs.relations import Relation
from meldapp.bugs.separation import Part, Separation
from meldapp.bugs.syntax import Bounds, Call, Expression, Loop, Name, Number, Span, Statement
from meldapp.bugs.terms import evaluate, rows_reading
from meldapp.errors import MeldError
from meldapp.formats import split_element
from meldapp.melding.context import stream
from meldapp.melding.submodel import Simulated
from meldapp.study.bugs_prior import prior_parts

PRIORS = ("auto", "poe", "dictatorial")
PROBES = 2_000
FARTHEST = 1_000  # standard deviations, so that no conflict with the data reaches a false bound
ROUNDING = 1e-12
VAGUE_SD = 1_000  # where the prior gives no scale
LEAST_LOG_PRECISION = 0.1  # the root of a vaguer lognormal has its median beyond all reason
NORMAL = ("dmnorm", "dmnorm.vcov", "dmt")  # their elements can be shared one by one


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


class StandIns:
    """Priors for link elements whose own statements are in another part: wide and proper, or else flat."""

    def __init__(self, model: Model, link: np.ndarray, *, flat: bool) -> None:
        self.model = model
        self._laws: dict[int, str] = {}
        alike: dict[tuple[str, float, float, bool], dict[int, np.ndarray]] = {}
        for part in prior_parts(model, link, np.zeros(len(link), dtype=bool)):
            draws = probes = np.zeros((0, len(part.components)))
            if isinstance(part, Simulated):
                noise = stream("stand-in").standard_normal((PROBES, part.noise_size))
                # Draws from far out in the tails show where a function can go.
                with warnings.catch_warnings(action="ignore"):
                    probes = part.simulate(noise * np.geomspace(1, FARTHEST, PROBES)[:, None])
                draws = part.simulate(noise)
            for k, element in enumerate(link[list(part.components)].tolist()):
                known = part.support
                lower, upper, count = (
                    (known.lower[k], known.upper[k], known.count[k]) if known else _support(probes[:, k])
                )
                key = model.elements.variable_of(element).name, lower, upper, count
                alike.setdefault(key, {})[element] = draws[:, k]
        for (_, lower, upper, count), members in alike.items():
            law = (_flat if flat else _wide)(lower, upper, count, np.concatenate(list(members.values())))
            self._laws |= dict.fromkeys(members, law)

    def statements(self, elements: np.ndarray) -> list[Statement]:
        model, found = self.model, []

        def kind(element: int) -> tuple[str, tuple[int, ...], str]:
            name, index = split_element(model.elements.name(element))
            return name, index[:-1], self._laws[element]

        for (name, leading, text), group in groupby(np.sort(elements).tolist(), kind):
            members = np.array(list(group))
            if not text:
                problem = "is a count, so it cannot take the flat prior that this split needs."
                raise model.error(members[0], f"{problem} Choose a link whose parents lie in one part.")
            law, bounds = parse_distribution(model.file, text)
            for run in np.split(members, np.flatnonzero(np.diff(members) > 1) + 1):
                found.append(_statement(name, leading, model, run, law, bounds))
        return found


def _statement(
    name: str, leading: tuple[int, ...], model: Model, run: np.ndarray, law: Call, bounds: Bounds | None
) -> Statement:
    """For consecutive elements along an array's last axis."""
    if not (index := split_element(model.elements.name(run[0]))[1]):
        return Statement(Name(name), law, True, 0, bounds)
    counter, first = "j" if name == "k" else "k", Number(index[-1])
    loops = (Loop(counter, Span(first, Number(index[-1] + len(run) - 1))),) if len(run) > 1 else ()
    target = Name(name, (*map(Number, leading), Name(counter) if loops else first))
    return Statement(target, law, True, 0, bounds, loops)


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
            if free[node].all() or relation.family not in NORMAL:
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


def _support(probes: np.ndarray) -> tuple[float, float, bool]:
    seen = probes[~np.isnan(probes)]
    if not seen.size or seen.min() < -ROUNDING:
        return -np.inf, np.inf, False
    return 0.0, 1.0 if seen.max() <= 1 + ROUNDING else np.inf, bool((seen == np.rint(seen)).all())


def _bounds(lower: float, upper: float) -> str:
    ends = [repr(float(end)) if np.isfinite(end) else "" for end in (lower, upper)]
    return f" T({', '.join(ends)})" if any(ends) else ""


def _flat(lower: float, upper: float, count: bool, draws: np.ndarray) -> str:
    """Empty where there is none."""
    if np.isfinite([lower, upper]).all() and (not count or (lower, upper) == (0, 1)):
        return _wide(lower, upper, count, draws)
    return "" if count else "dflat()" + _bounds(lower, upper)


def _wide(lower: float, upper: float, count: bool, draws: np.ndarray) -> str:
    if (lower, upper, count) == (0, 1, True):
        return "dbern(0.5)"
    if np.isfinite([lower, upper]).all() and not count:
        return f"dunif({float(lower)!r}, {float(upper)!r})"
    on_logs = (lower, upper, count) == (0, np.inf, False)
    with np.errstate(all="ignore"):
        draws = np.log(draws) if on_logs else draws
    draws = draws[np.isfinite(draws)]
    low, middle, high = np.quantile(draws, [0.025, 0.5, 0.975]) if draws.size else (0, 0, np.inf)
    if on_logs:
        sd = np.clip(np.ceil((high - low) / 2), 1, 5)
        return f"dlnorm({round(middle, 1) if sd < 5 or abs(middle) < 20 else 0}, pow({sd}, -2))"
    if not 0 < high - low < 1e12:
        middle, high, low = 0, VAGUE_SD, 0
    sd = float(f"{high - low:.1g}")  # about four times the prior's
    if count:
        return f"dnegbin(1 / {max(round(middle + sd), 2)}, 1)" + _bounds(lower or -np.inf, upper)
    mean = round(middle, 1 - int(np.log10(10 * sd) // 1)) + 0.0
    return f"dnorm({mean}, pow({sd}, -2))" + _bounds(lower, upper)
