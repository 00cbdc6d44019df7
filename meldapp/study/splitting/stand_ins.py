"""What a part of a split states as the prior of link elements whose own statements are in another part."""

import warnings
from itertools import groupby

import numpy as np

from meldapp.bugs.compiler.model import Model
from meldapp.bugs.syntax.parser import parse_distribution
from meldapp.bugs.syntax.tree import Bounds, Call, Loop, Name, Number, Span, Statement
from meldapp.formats import split_element
from meldapp.melding.context import stream
from meldapp.melding.model.submodel import Simulated
from meldapp.study.submodels.bugs.prior import prior_parts

PROBES = 2_000
FARTHEST = 1_000  # standard deviations, so that no conflict with the data reaches a false bound
ROUNDING = 1e-12
VAGUE_SD = 1_000  # where the prior gives no scale


class StandIns:
    """Wide and proper priors, or else flat ones."""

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
                if known := part.support:
                    lower, upper, count = known.lower[k], known.upper[k], known.count[k]
                else:
                    lower, upper, count = _support(probes[:, k])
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
