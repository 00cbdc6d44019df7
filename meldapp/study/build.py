"""Study → submodels that agree on the link's length, order and type."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from meldapp.errors import MeldError
from meldapp.melding.context import Context
from meldapp.melding.meld import Melding
from meldapp.melding.submodel import Submodel
from meldapp.study.sources import Source, opinion_source, read_source
from meldapp.study.spec import Study


def build(study: Study, context: Context, sources: Sequence[Source | None] | None = None) -> Melding:
    """`sources` saves reading the files again."""
    sources = [read_source(study, entry) for entry in study.entries] if sources is None else sources
    if len(study.entries) < 2:
        raise MeldError(
            f"Melding needs two or more submodels, and this study has {len(study.entries)}. Add one."
        )
    if not study.link:
        raise MeldError(
            'The study has no link. Name the quantity that the submodels share, as in link = ["theta"].'
        )
    pairs = zip(study.entries, sources, strict=True)
    groups = {e.name: [_expand(s, e.name, name) for name in e.link or study.link] for e, s in pairs if s}
    own = {name: [element for group in found for element in group] for name, found in groups.items()}
    link = _link_names(study, groups, own)

    resolved = [
        (source, own[entry.name]) if source else opinion_source(study, entry, len(link))
        for entry, source in zip(study.entries, sources, strict=True)
    ]
    counts = [source.counts(names) for source, names in resolved]
    submodels = [
        source.submodel(entry.name, names, count & ~np.all(counts, axis=0))
        for entry, (source, names), count in zip(study.entries, resolved, counts, strict=True)
    ]
    _qualify(submodels, link)
    return Melding(submodels, link, study.estimator, context)


def _expand(source: Source, submodel: str, name: str) -> list[str]:
    try:
        return source.expand(name)
    except MeldError as error:
        raise MeldError(f"The link {name} cannot be used in {submodel}. {error}") from None


def _link_names(
    study: Study, groups: dict[str, list[list[str]]], own: dict[str, list[str]]
) -> tuple[str, ...]:
    if not own:
        return study.link
    first, size = next((name, len(elements)) for name, elements in own.items())
    for name, elements in own.items():
        if len(set(elements)) < len(elements):
            raise MeldError(
                f"The link of {name} lists {Counter(elements).most_common()[0][0]} twice. Remove one."
            )
        if len(elements) != size:
            raise MeldError(
                f"The link has {size} component{'s' * (size != 1)} in {first}, but {len(elements)} in "
                f'{name}. List the elements that match, as in link = ["{elements[0]}"].'
            )
    native = [own[entry.name] for entry in study.entries if entry.name in own and not entry.link]
    for elements in native:
        if elements != native[0] and size > len(study.link):
            raise MeldError(
                f"The link is {', '.join(native[0][:6])} in one submodel and {', '.join(elements[:6])} in "
                "another. Give one of them its own link list, in matching order."
            )
    if native or len(study.link) == size:
        return tuple(native[0] if native and len(study.link) < size else study.link)
    sizes = [size] if len(study.link) == 1 else [len(group) for group in groups[first]]
    if len(sizes) != len(study.link) or any(
        "[" in n and k > 1 for n, k in zip(study.link, sizes, strict=True)
    ):
        raise MeldError(
            f"The study's link has {len(study.link)} names, but {first} has {size}. Make them agree."
        )
    pairs = zip(study.link, sizes, strict=True)
    return tuple(name if count == 1 else f"{name}[{k + 1}]" for name, count in pairs for k in range(count))


def _qualify(submodels: Sequence[Submodel], link: Sequence[str]) -> None:
    """A name that two submodels use means two things, so each gets its owner's name."""
    uses = Counter([*link, *(name for submodel in submodels for name in submodel.parameters)])
    for submodel in submodels:
        submodel.parameters = tuple(
            f"{n} ({submodel.name})" if uses[n] > 1 else n for n in submodel.parameters
        )
