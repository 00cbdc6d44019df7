"""Which submodels share which links: the edits that make a chain or a tree."""

from collections.abc import Sequence
from dataclasses import replace

from meldapp.study.description import Description
from meldapp.study.spec.study import Study


def partly_shared(study: Study, found: Sequence[Description]) -> list[str]:
    """Names in two or more submodels but not in all, which the link lacks."""
    named = [set(each.candidates) for each in found]
    names = sorted(set().union(*named) - set(study.link))
    return [name for name in names if 2 <= sum(name in own for own in named) < len(named)]


def with_link(study: Study, name: str, found: Sequence[Description]) -> Study:
    """Adds a link between the submodels that have that name."""
    link, entries = (*study.link, name), []
    for entry, each in zip(study.entries, found, strict=True):
        added = (name,) * (name in each.candidates)
        shares = (*(entry.shares or study.link), *added)
        own = entry.link and (*entry.link, *added)
        entries.append(replace(entry, shares=() if shares == link else shares, link=own))
    # An empty `shares` means all, so a submodel with none yet must not keep what it lacks.
    for m, each in enumerate(found):
        if not study.entries[m].shares and not study.entries[m].link and each.candidates:
            has = tuple(n for n in link if n.partition("[")[0] in each.candidates)
            entries[m] = replace(entries[m], shares=() if has == link else has)
    return replace(study, link=link, entries=tuple(entries))


def toggled(study: Study, m: int, name: str) -> Study:
    """A submodel keeps at least one link. Its own names for the links no longer line up, so they go."""
    entry = study.entries[m]
    chosen = set(entry.shares or study.link) ^ {name}
    shares = tuple(n for n in dict.fromkeys((*study.link, *entry.shares)) if n in chosen)
    if not shares:
        return study
    entry = replace(entry, shares=() if shares == study.link else shares, link=())
    return replace(study, entries=(*study.entries[:m], entry, *study.entries[m + 1 :]))
