"""Which elements of each submodel are which components of the link."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

from meldapp.errors import MeldError
from meldapp.formats import split_element
from meldapp.formats.text.wording import counted
from meldapp.melding.model.links import Links
from meldapp.study.spec.study import Study
from meldapp.study.submodels.sources import Source, opinion_source


@dataclass(frozen=True, eq=False)
class Linking:
    link: tuple[str, ...]
    links: Links
    sources: list[tuple[Source, list[str]]]  # each with its own names for its components, in the link's order


def linking(study: Study, sources: Sequence[Source | None]) -> Linking:
    if not any(entry.shares for entry in study.entries):
        link, resolved = _common(study, sources)
        return Linking(link, Links.common(len(sources), len(link)), resolved)
    for entry in study.entries:
        for name in entry.shares:
            if name not in study.link and split_element(name)[0] not in study.link:
                raise MeldError(
                    f"{entry.name} shares {name}, which is not in the study's link "
                    f"({', '.join(study.link)}). Add it there, or correct the name."
                )
    return _chained(study, sources)


def _chained(study: Study, sources: Sequence[Source | None]) -> Linking:
    """Each source names its own components. An opinion takes its own from what the others have named."""
    found = {
        entry.name: _common(replace(study, link=entry.shares or study.link, entries=(entry,)), [source])
        for entry, source in zip(study.entries, sources, strict=True)
        if source
    }
    known = list(dict.fromkeys(name for names, _ in found.values() for name in names))
    for entry in (entry for entry in study.entries if entry.name not in found):
        arrays = [[k for k in known if split_element(k)[0] == n] or [n] for n in entry.shares or study.link]
        names = tuple(name for array in arrays for name in sorted(array, key=split_element))
        found[entry.name] = names, [opinion_source(study, entry, len(names))]

    def place(name: str) -> tuple[int, tuple[int, ...]]:
        array, index = split_element(name)
        return study.link.index(name if name in study.link else array), index

    shared = {name for names, _ in found.values() for name in names}
    unused = [name for k, name in enumerate(study.link) if k not in {place(each)[0] for each in shared}]
    link, views, resolved = tuple(sorted([*shared, *unused], key=place)), [], []
    for entry in study.entries:
        names, ((source, own),) = found[entry.name]
        pairs = sorted(zip(map(link.index, names), own, strict=True))
        views.append(tuple(k for k, _ in pairs))
        resolved.append((source, [name for _, name in pairs]))
    links = Links(tuple(views))
    links.check(study.names, link)
    return Linking(link, links, resolved)


def _common(
    study: Study, sources: Sequence[Source | None]
) -> tuple[tuple[str, ...], list[tuple[Source, list[str]]]]:
    pairs = list(zip(study.entries, sources, strict=True))
    groups = {e.name: [expand(s, e.name, name) for name in e.link or study.link] for e, s in pairs if s}
    own = {name: [element for group in found for element in group] for name, found in groups.items()}
    link = _link_names(study, groups, own)
    return link, [(s, own[e.name]) if s else opinion_source(study, e, len(link)) for e, s in pairs]


def expand(source: Source, submodel: str, name: str) -> list[str]:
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
            repeated = Counter(elements).most_common()[0][0]
            raise MeldError(f"The link of {name} lists {repeated} twice. Remove one.")
        if len(elements) != size:
            raise MeldError(
                f"The link has {counted(size, 'component')} in {first}, but {len(elements)} in "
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
    pairs = list(zip(study.link, sizes, strict=False))
    if len(sizes) != len(study.link) or any("[" in name and count > 1 for name, count in pairs):
        raise MeldError(
            f"The study's link has {len(study.link)} names, but {first} has {size}. Make them agree."
        )
    return tuple(name if count == 1 else f"{name}[{k + 1}]" for name, count in pairs for k in range(count))
