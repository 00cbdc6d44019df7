"""A fit from any other tool, as a submodel: its posterior draws, and its prior as draws or stated."""

from collections.abc import Callable, Sequence

import numpy as np

from meldapp.errors import MeldError
from meldapp.formats import Draws, split_element
from meldapp.formats.text.wording import suggestion
from meldapp.melding.context import digest, stream
from meldapp.melding.model.submodel import Drawn, Function, PriorPart, Role, Submodel, Table, Target
from meldapp.melding.model.support import Support, support_of_draws

LEAST_DRAWS = 100
KEPT_COLUMNS = 2_000


def expand_among(name: str, elements: Sequence[str], place: str) -> list[str]:
    """The elements that a name stands for, in row-major order."""
    base, index = split_element(name)
    parsed = sorted((split_element(element), element) for element in elements)
    if found := [element for (array, at), element in parsed if array == base and index in ((), at)]:
        return found
    arrays = list(dict.fromkeys(array for (array, _), _ in parsed))
    known = elements if base in arrays else arrays
    hint = suggestion(name, known, f"It has {', '.join(known[:12])}.")
    raise MeldError(f"{place} has no {name}. {hint}")


class DrawsSource:
    def __init__(
        self,
        place: str,
        posterior: Draws | None,
        prior: Draws | None,
        stated: Callable[[str, int, Sequence[int], np.ndarray], Submodel] | None,
        is_dirichlet: bool = False,
    ) -> None:
        """`stated` makes an opinion of the prior: from a name, its length, the link's places, and `real`."""
        self.place, self.posterior, self.prior, self.stated = place, posterior, prior, stated
        self.is_dirichlet = is_dirichlet
        self.sets = {label: draws for label, draws in (("posterior", posterior), ("prior", prior)) if draws}
        self.notes = tuple(note for draws in self.sets.values() for note in draws.notes)
        self._main = next(iter(self.sets.values()))

    @property
    def nodes(self) -> list[str]:
        return list(dict.fromkeys(split_element(name)[0] for name in self._main.columns))

    def expand(self, name: str) -> list[str]:
        found = expand_among(name, list(self._main.columns), self.place)
        if not (moving := [element for element in found if np.ptp(self._main.columns[element]) != 0]):
            raise MeldError(f"{self.place}: {name} has the same value in every draw. Choose another link.")
        return moving

    def counts(self, link: Sequence[str]) -> np.ndarray:
        sets = (self.link_draws(label, link) for label in self.sets)
        return np.all([(x == np.rint(x)).all((0, 1)) for x in sets], axis=0)

    def all_shares(self, link: Sequence[str]) -> list[str]:
        """With the share that the link leaves out, if it has one and a Dirichlet prior needs it."""
        columns = self._main.columns
        whole = expand_among(split_element(link[0])[0], list(columns), self.place)
        are_shares = set(link) < set(whole) and len(whole) == len(link) + 1
        return (
            whole
            if self.is_dirichlet and are_shares and np.allclose(sum(columns[n] for n in whole), 1, atol=1e-3)
            else list(link)
        )

    def link_draws(self, label: str, link: Sequence[str]) -> np.ndarray:
        """Of shape (chains, draws, components)."""
        columns = self.sets[label].columns
        for name in link:
            if name not in columns:
                raise MeldError(f"{self.place}: the {label} draws have no {name}. Export the link with them.")
            if bad := int((~np.isfinite(columns[name])).sum()):
                problem = f"{bad:,} {label} draws of {name} are missing or infinite"
                raise MeldError(f"{self.place}: {problem}. Mend the fit, or remove those rows.")
            if columns[name].size < LEAST_DRAWS:
                problem = f"there are {columns[name].size} {label} draws"
                raise MeldError(f"{self.place}: {problem}. Supply at least {LEAST_DRAWS}, and better 10,000.")
        return np.stack([columns[name] for name in link], axis=-1)

    def submodel(self, name: str, link: Sequence[str], real: np.ndarray) -> "DrawsSubmodel":
        return DrawsSubmodel(name, self, link, real)


class DrawsSubmodel:
    role: Role = "draws"
    log_joint: Function | None = None
    costly = False

    def __init__(self, name: str, source: DrawsSource, link: Sequence[str], real: np.ndarray) -> None:
        self.name, self.has_data, self.notes = name, source.posterior is not None, source.notes
        draws = {label: source.link_draws(label, link) for label in source.sets}
        draws = {label: x + real * stream("cell").uniform(-0.5, 0.5, x.shape) for label, x in draws.items()}
        main = next(iter(draws.values()))
        self._link = main.reshape(-1, len(link))
        self._chains = len(main) if next(iter(source.sets.values())).chains_known else 0

        columns = source.posterior.columns if source.posterior else {}
        own = [column for column in columns if column not in link and np.isfinite(columns[column]).all()]
        own = sorted(own, key=lambda column: "[" in column)[:KEPT_COLUMNS]
        if columns and (left := len(columns) - len(own) - len(link)):
            self.notes += (
                f"{name}: {left:,} columns are left out, as not finite or past the first {KEPT_COLUMNS:,}.",
            )
        self.parameters = tuple(own)
        self._values = np.column_stack([self._link[:, :0], *(columns[column].ravel() for column in own)])

        self._prior: Sequence[PriorPart]
        if source.stated:
            whole = source.all_shares(link)
            stated = source.stated(
                name, len(whole), list(map(whole.index, link)), ~source.counts(link) | real
            )
            self._prior, prior_print = stated.prior(), stated.fingerprint
            self._check_within_prior(source.place, link)
        else:
            prior = draws["prior"].reshape(-1, len(link))
            guess = support_of_draws(prior)
            lower = np.where(self._link.min(0) < guess.lower, -np.inf, guess.lower)
            upper = np.where(self._link.max(0) > guess.upper, np.inf, guess.upper)
            support = Support(lower, upper, source.counts(link) & ~real)
            self._prior = [Drawn(tuple(range(len(link))), draws["prior"], None, support)]
            prior_print = digest(prior)
        self.fingerprint = digest(self._link, self._values, self._chains, prior_print)

    def prior(self) -> Sequence[PriorPart]:
        return self._prior

    def draws(self, rng: np.random.Generator, count: int) -> Table:
        return Table("imported draws", self._link, self.parameters, self._values, "imported", self._chains)

    def target(self, given: Sequence[int] = ()) -> Target | None:
        return None

    def _check_within_prior(self, place: str, link: Sequence[str]) -> None:
        for part in self._prior:
            if part.support and (outside := ~part.support.contains(self._link[:, part.components])).any():
                raise MeldError(
                    f"{place}: {outside.sum():,} posterior draws of {link[part.components[0]]} are "
                    "impossible under the stated prior. State the prior that the fit used, on the same scale."
                )
