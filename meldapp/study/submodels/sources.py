"""Reads one entry's files into a source: something that has named elements and can become a submodel."""

from collections.abc import Sequence
from importlib.util import find_spec
from typing import Protocol

import numpy as np

from meldapp.bugs.compiler.model import Model
from meldapp.bugs.compiler.unroll import used_names
from meldapp.bugs.syntax.parser import parse
from meldapp.bugs.syntax.tree import Source as Syntax
from meldapp.errors import MeldError
from meldapp.formats import decode, has_prior_group, read_draws
from meldapp.melding.context import digest
from meldapp.melding.model.submodel import ONLY_A_PRIOR, Submodel
from meldapp.study.spec.given import Given, given_to
from meldapp.study.spec.study import Entry, Study
from meldapp.study.submodels import opinions
from meldapp.study.submodels.bugs.submodel import BugsSource
from meldapp.study.submodels.draws import DrawsSource


class Source(Protocol):
    notes: tuple[str, ...]

    @property
    def nodes(self) -> list[str]:
        """Names that could be a link."""

    def expand(self, name: str) -> list[str]:
        """The elements that a name stands for."""

    def counts(self, link: Sequence[str]) -> np.ndarray:
        """Which of these elements are whole numbers."""

    def submodel(self, name: str, link: Sequence[str], real: np.ndarray) -> Submodel: ...


def read_source(study: Study, entry: Entry) -> Source | None:
    """None for an opinion, which takes its shape from the other submodels."""
    if entry.model:
        text = decode(*study.file(entry.model))
        return _bugs(study, entry, parse(entry.model, text), text)
    if entry.numpyro:
        if not find_spec("numpyro"):
            raise MeldError(f"{entry.name} needs NumPyro, which is missing. Install meldapp[numpyro].")
        from meldapp.study.submodels.numpyro.submodel import numpyro_source  # imports JAX

        return numpyro_source(study, entry, given_to(study, entry))
    return None if entry.kind == "opinion" else _draws(study, entry)


def _draws(study: Study, entry: Entry) -> DrawsSource:
    files = [study.file(path) for path in entry.posterior_draws]
    posterior = read_draws(files) if files else None
    if entry.prior or entry.quantiles:

        def stated(name: str, size: int, places: Sequence[int], real: np.ndarray) -> Submodel:
            source, names = opinion_source(study, entry, size)
            link = [names[k] for k in places]
            return source.submodel(name, link, real & source.counts(link))

        return DrawsSource(
            files[0][0], posterior, None, stated, any("ddir" in prior for prior in entry.prior)
        )
    prior_files = [study.file(path) for path in entry.prior_draws]
    prior_files = prior_files or [(path, content) for path, content in files if has_prior_group(content)]
    if not prior_files:
        raise MeldError(
            f"{entry.name} has posterior draws but no prior, and melding replaces the prior. "
            'Add prior draws, or state the prior of the link, such as "dnorm(0, 0.01)".'
        )
    return DrawsSource((files or prior_files)[0][0], posterior, read_draws(prior_files, group="prior"), None)


def opinion_source(study: Study, entry: Entry, size: int) -> tuple[BugsSource, list[str]]:
    """The source, and its names for the link."""
    place, priors, notes = f"The prior of {entry.name}", entry.prior, []
    if entry.quantiles:
        if size > 1:
            raise MeldError(
                f"{place}: quantiles describe one number, but the link has {size}. State a prior for each."
            )
        fit = opinions.fit_quantiles(place, entry.quantiles, entry.family)
        priors = (fit.text,)
        if fit.misfit > opinions.POOR_FIT:
            notes.append(
                f"{place}: {fit.text} misses a stated probability by {fit.misfit:.2f}. Try another family."
            )
    source = _bugs(study, entry, opinions.as_model(place, priors, size), repr(priors))
    source.notes, source.keeps_others = (*source.notes, *notes), False
    return source, source.expand(opinions.NODE)


def _check_case(syntax: Syntax, unused: list[str]) -> None:
    spelt = {name.lower(): name for name in unused}
    for statement in (each for each in syntax.statements if each.stochastic):
        if other := spelt.get((name := statement.target.name).lower()):
            problem = f"{name} has no data, but the data hold {other}. Case counts, so rename one of them."
            raise MeldError.at(syntax.file, statement.line, problem)


def _bugs(study: Study, entry: Entry, syntax: Syntax, text: str) -> BugsSource:
    given = given_to(study, entry)
    defined = {statement.target.name for statement in syntax.statements}
    data = given.used_by(used_names(syntax) | defined)
    model = Model(syntax, given.arrays)
    notes = list(given.notes)
    if entry.model and entry.data and not model.evidence.any():
        unused = given.unused(study, data)
        _check_case(syntax, unused)
        spare = ", ".join(unused[:8])
        notes.append(
            f"{entry.model}: no node is observed, so this submodel {ONLY_A_PRIOR}."
            + (f" The data hold {spare}, which the model does not use. Check the names." if spare else "")
        )
    initial = _initial_values(model, Given.read(study, entry.inits, entry.array_order, {}))
    used = (part for name, array in data.items() for part in (name, array.shape, array))
    content = digest(text, *used, initial)
    return BugsSource(model, content, initial, entry.monitor, notes, entry.whole_counts)


def _initial_values(model: Model, given: Given) -> dict[int, float]:
    found: dict[int, float] = {}
    for name, array in given.arrays.items():
        if variable := model.elements.variables.get(name):
            if array.size != variable.size:
                problem = (
                    f"{name} has {array.size} initial values, but {variable.size} elements in {model.file}."
                )
                raise MeldError.at(given.origin[name], None, f"{problem} Give one for each, or NA.")
            known = ~np.isnan(array.ravel())
            found |= zip(variable.elements[known].tolist(), array.ravel()[known].tolist(), strict=True)
    return found
