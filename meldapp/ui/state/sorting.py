"""Sorts a heap of dropped files into submodels, by their names and by what each model asks for."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import PurePosixPath

from meldapp.bugs.compiler.unroll import used_names
from meldapp.bugs.syntax.parser import parse
from meldapp.bugs.syntax.scripts import model_names
from meldapp.errors import MeldError
from meldapp.formats import decode, read_data, read_zip
from meldapp.formats.archive import is_zip
from meldapp.formats.tables.workbook import is_workbook
from meldapp.runs.jobs import Report
from meldapp.study.spec import storage
from meldapp.study.spec.study import Study
from meldapp.ui.state.draft import Draft, role_of

# Words that say what a file is, and not whose.
GENERIC = re.compile(
    r"(?i)chain[\W_]*\d*|coda|index|posteriors?|priors?|(?<![a-z])"
    r"(?:draws?|samples?|post|fit|output|mcmc|trace|data|dat|inits?\d*|model|mod|marginal|density)(?![a-z])"
)
READ_BYTES = 2**22  # of a larger table, only the first line is looked at


@dataclass
class Group:
    """The files of one submodel."""

    name: str
    roles: dict[str, str]
    wanted: set[str] = field(default_factory=set)  # names that its model could take from data
    defined: set[str] = field(default_factory=set)
    given: set[str] = field(default_factory=set)

    def add(self, path: str, role: str, names: set[str]) -> None:
        self.roles[path] = role
        self.given |= names if role == "data" else set()


def receive(
    uploads: Mapping[str, bytes], study: Study, report: Report
) -> tuple[Study | None, bool, list[str]]:
    """What a drop makes of `study`, if anything; whether that is a study of its own; and any problems."""
    if len(uploads) == 1 and _is_archive(*next(iter(uploads.items()))):
        uploads = read_zip(*next(iter(uploads.items())))
    if any(path.rpartition("/")[2].lower() == "study.toml" for path in uploads):
        return storage.from_files(uploads), True, []
    groups, problems = sort_files(uploads, report)
    grown = with_groups(study, groups, uploads, problems)
    return None if grown is study else grown, False, problems


def _is_archive(name: str, content: bytes) -> bool:
    return is_zip(content) and not is_workbook(content) and not name.lower().endswith((".xlsx", ".ods"))


def sort_files(uploads: Mapping[str, bytes], report: Report) -> tuple[list[Group], list[str]]:
    """The submodels, and why any file is in none."""
    roles, problems = {}, []
    for path in sorted(uploads):
        try:
            roles[path] = role_of(path, uploads[path])
        except MeldError as error:
            problems.append(str(error))
    models = [_model(path, uploads[path]) for path in roles if roles[path] == "model"]
    names = {path: _names(path, uploads[path]) for path in roles if roles[path] != "model" and models}
    groups, fits = list(models), [path for path in roles if roles[path] != "model"]
    # A file that is named like a model has the first claim on it.
    for path in sorted(names, key=lambda path: not any(_kinship(path, m.name) for m in models)):
        if owner := _owner(path, roles[path], names[path], models):
            fits.remove(path)
            role, offered = "inits" if roles[path] == "inits" else "data", names[path] & owner.wanted
            if role == "data" and offered and offered <= owner.given:  # other data for the same model
                source = next(iter(owner.roles))
                groups.append(owner := replace(owner, name=_stem(path), roles={source: "model"}, given=set()))
            owner.add(path, role, names[path])
    for group in groups:
        group.name = group.name or _stem(list(group.roles)[-1])
    for model, path in ((m, p) for m in groups for p in names if roles[p] == "data" and p not in fits):
        if (offered := names[path] & model.wanted) and not offered & model.given:  # two models share it
            model.add(path, "data", names[path])
    return [*groups, *_fits(fits, roles, uploads, problems)], problems


def with_groups(
    study: Study, groups: list[Group], uploads: Mapping[str, bytes], problems: list[str]
) -> Study:
    for group in groups:
        draft = Draft.of(study, None)
        name = (group.name[:1].upper() + group.name[1:])[:60] or draft.name
        draft.name = next(
            n for k in range(1, 999) if (n := f"{name} {k}" if k > 1 else name) not in study.names
        )
        try:
            draft.add_files(uploads, group.roles)
            study = draft.applied()[0]
        except MeldError as error:
            problems.append(f"{', '.join(group.roles)}: {error}")
    return study


def _stem(path: str) -> str:
    """With its folder, which may be all that tells two files apart."""
    file = PurePosixPath(path)
    own = re.sub(r"(\.[A-Za-z]\w*)+$", "", file.name)
    return " ".join(re.findall(r"[^\W_]+", GENERIC.sub(" ", f"{file.parent.name} {own}")))


def _kinship(path: str, name: str) -> float:
    own, other = set(_stem(path).lower().split()), set(name.lower().split())
    return len(own & other) / max(len(own | other), 1)


def _model(path: str, content: bytes) -> Group:
    group = Group(_stem(path), {path: "model"})
    with suppress(MeldError):  # its card will say what is wrong
        text = decode(path, content)
        for syntax in (parse(path, text, name) for name in model_names(text)[:10] or [""]):
            defined, used = {each.target.name for each in syntax.statements}, set(used_names(syntax))
            leaves = {
                each.target.name
                for each in syntax.statements
                if each.stochastic and (each.loops or each.target.name not in used)
            }
            group.wanted |= (used - defined) | leaves
            group.defined |= defined
    return group


def _names(path: str, content: bytes) -> set[str]:
    try:
        if len(content) > READ_BYTES:
            return set(
                re.findall(r"[\w.]+", content[:READ_BYTES].partition(b"\n")[0].decode(errors="replace"))
            )
        data = read_data(path, content)
    except MeldError:
        return set()
    return {*data.arrays, *data.unread}


def _owner(path: str, role: str, names: set[str], models: list[Group]) -> Group | None:
    def claim(model: Group) -> tuple[bool, float, int, int]:
        offered = names & (model.defined if role == "inits" else model.wanted)
        return bool(offered), _kinship(path, model.name), len(offered - model.given), -len(model.roles)

    best = max(models, key=claim)
    offers, kinship, *_ = claim(best)
    if role in ("data", "inits"):
        is_fit = re.search(r"(?i)prior|post|draws|samples", PurePosixPath(path).name)
        return best if offers or (not is_fit and (kinship or len(models) == 1)) else None
    if role == "posterior_density":  # its columns are often x and y, as many a model's data are
        return best if offers and kinship else None
    # A long table of measurements looks just like draws. But draws have the model's parameters too.
    is_table = offers and not names & (best.defined - best.wanted) and role != "prior_draws"
    return best if is_table and not names & best.wanted <= best.given else None


def _fits(
    paths: list[str], roles: Mapping[str, str], uploads: Mapping[str, bytes], problems: list[str]
) -> list[Group]:
    groups: dict[str, Group] = {}
    for path in paths:
        role, name = roles[path], _stem(path)
        if role in ("data", "inits"):  # no model has a use for it
            if not re.search(r"(?i)prior|post|draws|samples|chain|fit|mcmc", path):
                problems.append(
                    f"{path} looks like data, and came with no model for it. Press Edit on its "
                    "submodel, or Add a submodel, and drop it there."
                )
                continue
            role = "prior_draws" if re.search(r"(?i)prior", path) else "posterior_draws"
        if uploads[path].startswith(b"#"):  # Stan numbers the files of its chains
            name = re.sub(r" ?\d+$", "", name)
        key = name.lower() + path * (role == "posterior_density")
        groups.setdefault(key, Group(name, {})).roles[path] = role
    priors = [key for key, group in groups.items() if set(group.roles.values()) == {"prior_draws"}]
    for key in priors:
        lacking = [g for g in groups.values() if "prior_draws" not in g.roles.values()]
        alike = [g for g in lacking if g.name.lower() == key] or lacking * (len(priors) == 1)
        if len(alike) == 1:
            alike[0].roles |= groups.pop(key).roles
    return list(groups.values())
