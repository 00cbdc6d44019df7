"""The table that says what each submodel calls each link."""

from collections.abc import Sequence

from markupsafe import Markup

from meldapp.plots.text.markup import button, named, tag
from meldapp.study.description import Description
from meldapp.study.spec.study import Study
from meldapp.ui.state.link_table import LinkTable, has_names, ranked
from meldapp.ui.widgets.html import field

OFFERED = 5  # as buttons; the field lists the rest
LISTED = 200
TRANSFORMS = ("log(x)", "exp(x)", "logit(x)")


def link_table(
    study: Study, table: LinkTable, found: Sequence[Description | None], *, proposed: bool
) -> Markup:
    """Actions name a submodel and a link by their numbers."""
    heads = [tag("th", _heading(study, table, k), scope="col") for k in range(len(table.links))]
    rows = [
        tag(
            "tr",
            tag("th", named(entry.name, m), scope="row"),
            *(tag("td", _cell(study, table, found[m], m, k, proposed)) for k in range(len(table.links))),
        )
        for m, entry in enumerate(study.entries)
    ]
    lists = [
        tag("datalist", *(tag("option", value=name) for name in each.candidates[:LISTED]), id=f"names-{m}")
        for m, each in enumerate(found)
        if each
    ]
    head = tag("thead", tag("tr", tag("th", "The link"), *heads))
    return tag("div", tag("table", head, tag("tbody", *rows)), *lists, cls="scroll links")


def _heading(study: Study, table: LinkTable, k: int) -> Markup:
    link = table.links[k]
    return tag(
        "div",
        field(f"Name of link {k + 1}", f"rename {k}", link, cls="code"),
        field(
            f"Label of {link}",
            f"label {k}",
            study.labels.get(link, ""),
            cls="quiet",
            placeholder="A label for plots, such as Log odds ratio",
        ),
        button("✕", f"unlink {k}", title=f"Remove the link {link}") if len(table.links) > 1 else "",
        cls="chips",
    )


def _cell(
    study: Study, table: LinkTable, found: Description | None, m: int, k: int, proposed: bool
) -> Markup:
    entry, link = study.entries[m], table.links[k]
    cell = table.rows[m].get(link)
    own, label, parts = ", ".join(cell.own) if cell else "", f"{link} in {entry.name}", []
    if has_names(entry):
        is_wrong = bool(
            found and found.link_problem and cell and not proposed and own not in found.candidates
        )
        hints = {"list": f"names-{m}", "placeholder": "not shared", "aria_invalid": str(is_wrong).lower()}
        parts.append(field(label, f"own {m} {k}", own, cls="code", **hints))
        if found and (is_wrong or (proposed and link not in study.link)):
            others = [
                name for n, row in enumerate(table.rows) if n != m and link in row for name in row[link].own
            ]
            names = [name for name in ranked(found, [link, *others]) if name != own][:OFFERED]
            parts += _offers("Use" if is_wrong else "or", names, f"own {m} {k}", label)
    else:
        is_optional = len(table.links) > 1 and len(table.rows) > 2
        if is_optional or not cell:
            hints = {"aria_pressed": str(bool(cell)).lower(), "aria_label": f"{entry.name} shares {link}"}
            parts.append(tag("button", "shares it", data_action=f"toggle {m} {k}", cls="chip", **hints))
        if cell and entry.kind != "opinion":
            parts.append(field(label, f"transform {m} {k}", own, cls="code", placeholder="as it stands"))
            parts += _offers(f"or, if its {entry.kind} is of x,", TRANSFORMS, f"transform {m} {k}", label)
        elif not parts:
            parts.append(tag("span", "an opinion of the link itself", cls="muted"))
    if cell and cell.parts != (link,):
        parts.append(tag("span", "is ", tag("code", ", ".join(cell.parts)), cls="muted"))
    return tag("div", *parts, cls="chips")


def _offers(lead: str, names: Sequence[str], action: str, label: str) -> list[Markup]:
    buttons = [button(name, f"{action} {name}", "chip", f"Use {name} as {label}") for name in names]
    return [tag("span", lead, cls="muted"), *buttons] if names else []
