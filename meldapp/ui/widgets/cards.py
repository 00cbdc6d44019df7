"""A submodel's card, and the part of it that its editor shows too."""

from markupsafe import Markup

from meldapp.errors import MeldError
from meldapp.formats import decode
from meldapp.melding.model.submodel import ONLY_A_PRIOR
from meldapp.plots.drawings.graph import graph_svg
from meldapp.plots.drawings.miniatures import quantile_fit_svg
from meldapp.plots.palette import colour
from meldapp.plots.text import markup
from meldapp.plots.text.labels import label
from meldapp.plots.text.markup import EMPTY, button, join, notice, tag
from meldapp.study.description import Description
from meldapp.study.spec.study import Entry, Study
from meldapp.ui.widgets.story import simulated_tag

KINDS = {"bugs": "BUGS model", "draws": "Draws from a fit", "opinion": "Opinion", "numpyro": "NumPyro model"}
ROLES = {  # of one component, and of several
    "founder": ("a founder node", "all founder nodes"),
    "stochastic": ("a random node with parents", "random nodes with parents"),
    "deterministic": ("a function of other nodes", "functions of other nodes"),
    "draws": ("known through draws", "known through draws"),
}
KEY = (
    "In a graph, boxes are observed, dashes are deterministic, and the link is coloured. "
    "↻ marks an array whose elements depend on each other."
)
LISTED = 24


def chips(names: list[str] | tuple[str, ...], verb: str) -> Markup:
    more = tag("span", f"and {len(names) - LISTED} more", cls="muted") if len(names) > LISTED else ""
    return join([*(button(name, f"{verb} {name}", "chip") for name in names[:LISTED]), more])


def card(study: Study, m: int, found: Description | None, method: str) -> Markup:
    entry, last = study.entries[m], len(study.entries) - 1
    buttons = [
        button("Edit", f"edit {m}", title=f"Edit {entry.name}"),
        button("↑", f"up {m}", title=f"Move {entry.name} up") if m else "",
        button("↓", f"up {m + 1}", title=f"Move {entry.name} down") if m < last else "",
        button("Remove", f"remove {m}", title=f"Remove {entry.name}"),
    ]
    tags = tag("span", KINDS[entry.kind], cls="tag"), simulated_tag(study) if entry.data else ""
    head = tag(
        "div",
        tag("h3", entry.name),
        *tags,
        tag("span", entry.description, cls="muted grow"),
        *buttons,
        cls="row",
    )
    body = tag("p", "Reading…", cls="muted")
    if found:
        source = (
            _details("Source", f"source {m}", tag("pre", _numbered(study, entry.model)))
            if entry.model
            else EMPTY
        )
        body = reading(study, entry, found, m, method=method, extra=source)
    return tag(
        "div",
        head,
        _shares(study, m),
        body,
        cls="card submodel stack",
        style=f"border-left-color:{colour(m)}",
    )


def reading(
    study: Study, entry: Entry, found: Description, m: int, *, method: str = "", extra: Markup = EMPTY
) -> Markup:
    """What the files were read as."""
    if found.problem:
        return tag("div", notice("doubtful", found.problem), extra, cls="stack")
    facts = []
    if found.link:
        names = ", ".join(found.link[:8]) + (
            f" and {len(found.link) - 8} more" if len(found.link) > 8 else ""
        )
        role = f", {ROLES[found.role][len(found.link) > 1]}" if found.role else ""
        facts.append(
            tag(
                "p",
                "The link here is ",
                tag("code", names),
                role,
                ".",
                f" Its prior marginal is {method}." if method else "",
            )
        )
    elif found.candidates:
        shared = "; ".join(label(study, name) for name in entry.shares or study.link)
        question = (
            f"Which of its quantities is “{shared}”?"
            if shared
            else "Which quantity does it share with the others?"
        )
        facts += [notice("doubtful", found.link_problem)] if found.link_problem and entry.link else []
        facts.append(
            tag(
                "div",
                tag("strong", question),
                chips(found.candidates, f"link {m}"),
                cls="row",
                style="gap:6px",
            )
        )
    if prior := found.fit.text if found.fit else "; ".join(entry.prior):
        facts.append(tag("p", "Fitted prior: " if found.fit else "Prior: ", tag("code", prior)))
    if found.fit:
        facts.append(
            tag("p", f"It misses a stated probability by at most {found.fit.misfit:.3f}.", cls="muted")
        )
    facts += [tag("p", line, cls="muted") for line in found.read]
    facts += [notice("rough" if ONLY_A_PRIOR in note else "info", note) for note in found.notes]
    if len(found.table):
        facts.append(
            _details(
                "Draws" if entry.kind == "draws" else "Data",
                f"data {m}",
                markup.table(found.table),
                opened=not extra and not method,
            )
        )
    picture = EMPTY
    if found.graph:
        picture = tag("div", graph_svg(found.graph, colour(m)), cls="scroll")
    elif found.fit:
        picture = quantile_fit_svg(found.fit, colour(m))
    return tag(
        "div",
        picture and tag("div", picture, cls="natural"),
        tag("div", *facts, extra, cls="stack", style="gap:6px"),
        cls="columns",
    )


def _shares(study: Study, m: int) -> Markup:
    """With two submodels or one link, each must have them all."""
    own = study.entries[m].shares
    if len(study.entries) < 3 or len(study.link) < 2:
        return EMPTY
    switches = [
        tag(
            "button",
            name,
            data_action=f"toggle {m} {name}",
            cls="chip",
            aria_pressed=str(not own or name in own).lower(),
            aria_label=f"{study.names[m]} shares {name}",
        )
        for name in list(dict.fromkeys((*study.link, *own)))[:LISTED]
    ]
    return tag("div", tag("span", "Shares", cls="muted"), *switches, cls="row", style="gap:6px")


def _details(title: str, key: str, content: Markup, *, opened: bool = False) -> Markup:
    return tag("details", tag("summary", title), content, data_key=key, open="" if opened else None)


def _numbered(study: Study, path: str) -> str:
    try:
        lines = decode(*study.file(path)).splitlines()
    except MeldError as error:
        return str(error)
    return "\n".join(f"{number:3}  {line}" for number, line in enumerate(lines[:1_000], start=1))
