"""study.toml ↔ `Study`."""

import re
import tomllib
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import asdict, fields, replace
from difflib import get_close_matches
from pathlib import PurePath, PurePosixPath, PureWindowsPath
from typing import Any

import numpy as np
import tomli_w

from meldapp import limits
from meldapp.errors import MeldError
from meldapp.formats import decode
from meldapp.melding.marginals import Estimator
from meldapp.melding.pooling import Pool
from meldapp.study.spec import Control, Entry, Study

FILE = "study.toml"
FORMAT = 1
RESERVED = ("melded", "normal", "fit", "cut", "joint")  # names of results
STANDARD = "dnorm(0, 1)"  # the default reference of quantile matching

Check = Callable[[Any], Any]


class _Wrong(Exception):
    """Its text says what the value must be."""


def _of_type(kind: Any, words: str) -> Check:
    def check(value: Any) -> Any:
        if not isinstance(value, kind) or (isinstance(value, bool) and kind is not bool):
            raise _Wrong(words)
        return value

    return check


def _list_of(item: Check, words: str) -> Check:
    def check(value: Any) -> tuple[Any, ...]:
        value = value.tolist() if isinstance(value, np.ndarray) else value
        try:
            return tuple(map(item, value if isinstance(value, list | tuple) else [value]))
        except _Wrong:
            raise _Wrong(words) from None

    return check


def _one_of(*options: str) -> Check:
    def check(value: Any) -> str:
        if value not in options:
            raise _Wrong(" or ".join(f'"{option}"' for option in options))
        return value

    return check


def _number(value: Any) -> float:
    if not abs(_of_type(int | float, "a number")(value)) < 1e300:
        raise _Wrong("a finite number")
    return float(value)


def _path(value: Any) -> str:
    value = str(value) if isinstance(value, PurePath) else value
    path = PurePosixPath(_text(value).replace("\\", "/"))
    if (
        path.is_absolute()
        or ".." in path.parts
        or PureWindowsPath(value).drive
        or "\0" in value
        or not path.parts
    ):
        raise _Wrong("a path inside the study's folder")
    return str(path)


def _pair(value: Any) -> tuple[float, ...]:
    if len(pair := _list_of(_number, "")(value)) != 2:
        raise _Wrong
    return pair


def _dotted(table: Any) -> dict[str, Any]:
    """TOML reads the BUGS name tau.y as a table within a table."""
    found: dict[str, Any] = {}
    for name, value in _table(table).items():
        inner = _dotted(value) if isinstance(value, dict) and value else {}
        found |= {f"{name}.{rest}": each for rest, each in inner.items()} or {_text(name): value}
    return found


def _values(table: Any) -> dict[str, Any]:
    words = "a table of numbers and rectangular arrays"
    try:
        arrays = {name: np.asarray(value) for name, value in _dotted(table).items()}
    except (_Wrong, TypeError, ValueError):
        raise _Wrong(words) from None
    if any(array.dtype.kind not in "biuf" for array in arrays.values()):
        raise _Wrong(words)
    return {name: array.tolist() for name, array in arrays.items()}


def _function(value: Any) -> Any:
    if callable(value):
        return value
    path, colon, name = _text(value).rpartition(":")
    if not colon or not name.isidentifier():
        raise _Wrong('a file and a function, such as "model.py:model"')
    return f"{_path(path)}:{name}"


_text, _table = _of_type(str, "text in quotes"), _of_type(dict, "a table")
_names = _list_of(_text, 'a list of names in quotes, such as ["theta"]')
_paths = _list_of(_path, "a list of paths inside the study's folder")

STUDY: dict[str, Check] = {
    "format": _of_type(int, "a whole number"),
    "title": _text,
    "description": _text,
    "link": _names,
    "credit": _text,
    "simulated": _of_type(bool, "true or false"),
    "pooling": _table,
    "marginals": _table,
    "matching": _table,
    "joint": _table,
    "exercises": _list_of(_text, "a list of sentences in quotes"),
    "labels": lambda table: {name: _text(label) for name, label in _dotted(table).items()},
    "control": _list_of(_table, "written as [[control]] tables"),
    "submodel": _list_of(_table, "written as [[submodel]] tables"),
}
POOLING: dict[str, Check] = {"rule": _text, "weights": _list_of(_number, "a list of numbers")}
MARGINALS: dict[str, Check] = {"estimator": _text, "bandwidth": _number}
CONTROL: dict[str, Check] = {"name": _text, "label": _text} | dict.fromkeys(
    ("value", "start", "end", "step"), _number
)
SUBMODEL: dict[str, Check] = {
    **dict.fromkeys(("name", "description", "family"), _text),
    **dict.fromkeys(("link", "shares", "monitor"), _names),
    **dict.fromkeys(("data", "inits", "posterior_draws", "prior_draws"), _paths),
    "model": _path,
    "whole_counts": _of_type(bool, "true or false"),
    "numpyro": _function,
    "array_order": _one_of("auto", "row", "column"),
    "prior": _list_of(_text, 'a distribution in quotes, such as "dnorm(0, 0.01)"'),
    "quantiles": _list_of(_pair, "a list of [probability, value] pairs"),
    "values": _values,
}
JOINT = {key: SUBMODEL[key] for key in ("model", "data", "inits", "array_order", "values", "whole_counts")}
# TOML gives a key to the last heading above it, which is easy to overlook.
HOMES = {
    **dict.fromkeys(SUBMODEL, "under a [[submodel]]"),
    **dict.fromkeys(STUDY, "at the top of the file, above the first heading"),
    **dict.fromkeys(POOLING, "under [pooling]"),
    **dict.fromkeys(MARGINALS, "under [marginals]"),
}


def parse(content: bytes) -> Study:
    """Without its files."""
    if len(content) > limits.MODEL_BYTES:
        raise MeldError.at(
            FILE, None, f"it may be up to {limits.MODEL_BYTES // 2**20} MB. Move data to data files."
        )
    # No guess is safe for a label: the byte that is θ in Windows' Greek code page is è in its Western one.
    text = decode(FILE, content, guess_code_page=False)
    # tomllib takes minutes and gigabytes over one key with very many dots.
    if re.search(
        rf"(?:\.[ \t]*+(?:[\w-]++|\"[^\"\n]*+\"|'[^'\n]*+')[ \t]*+){{{limits.NESTING_DEPTH}}}", text
    ):
        raise MeldError.at(FILE, None, "a key is nested too deep. Take out some of its dots.")
    try:
        return from_document(tomllib.loads(text))
    except RecursionError:
        raise MeldError.at(
            FILE, None, "its brackets are nested too deep. Move the array to a data file."
        ) from None
    except ValueError as error:
        found = re.fullmatch(r"(.*) \(at (?:line (\d+).*|end of document)\)", str(error), re.DOTALL)
        problem, line = (found[1], found[2] and int(found[2])) if found else (str(error), None)
        mend = "Check the quotes and brackets, and write paths with /."
        if line and re.search("[=,[] *[“”„‘’«]", text.split("\n")[line - 1]):
            mend = 'Replace the curly quotes with straight ones, ".'
        elif line and re.search(r"[^\S \t]", text.split("\n")[line - 1]):
            mend = "The line has a no-break space, as text from a web page may. Retype its spaces."
        raise MeldError.at(FILE, line or None, f"this is not valid TOML: {problem}. {mend}") from None


def from_document(document: Mapping[str, Any]) -> Study:
    version = document.get("format", FORMAT)
    if type(version) is int and version != FORMAT:
        mend = "Upgrade meldapp." if version > FORMAT else f"Write format = {FORMAT}."
        raise MeldError.at(
            FILE, None, f"it has format {version}, and this meldapp reads format {FORMAT}. {mend}"
        )
    top = _checked(document, STUDY, "")
    top.pop("format", None)
    marginals = _checked(top.pop("marginals", {}), MARGINALS, "[marginals] ")
    if "matching" in top:
        top |= {"reference": STANDARD} | _checked(top.pop("matching"), {"reference": _text}, "[matching] ")
    if "joint" in top:
        top["joint"] = Entry("Joint model", **_checked(top["joint"], JOINT, "[joint] "))
        if not top["joint"].model:
            raise MeldError.at(FILE, None, "[joint] has no model. Add its file, or remove the table.")
    tables = top.pop("submodel", ())
    if len(tables) > limits.SUBMODELS:
        raise MeldError.at(FILE, None, f"it has {len(tables)} submodels. Keep to {limits.SUBMODELS}.")
    study = Study(
        entries=tuple(entry(table, number) for number, table in enumerate(tables, start=1)),
        controls=tuple(_control(table) for table in top.pop("control", ())),
        **_checked(top.pop("pooling", {}), POOLING, "[pooling] "),
        **top,
    )
    try:
        check_names(study.names)
        Pool.of(study.rule, study.weights if study.entries else None, len(study.entries) or 1)
        estimator = Estimator(marginals.get("estimator", "auto"), marginals.get("bandwidth", 1.0))
    except MeldError as error:
        raise MeldError.at(FILE, None, str(error)) from None
    for name, count in Counter(control.name for control in study.controls).items():
        if count > 1:
            raise MeldError.at(FILE, None, f"two controls are named {name}. Rename one.")
    return replace(study, estimator=estimator)


def check_names(names: list[str]) -> None:
    for name in names:
        if names.count(name) > 1 or name in RESERVED or name.startswith("cut from ") or not name.strip():
            why = "is taken" if name.strip() else "is empty"
            raise MeldError(f"The submodel name '{name}' {why}. Give each submodel a name of its own.")


def entry(table: Mapping[str, Any], number: int) -> Entry:
    found = Entry(**{"name": f"Submodel {number}", **_checked(table, SUBMODEL, f"submodel {number}: ")})
    sources = [key for key in ("model", "numpyro", "posterior_draws") if getattr(found, key)]
    priors = [key for key in ("prior_draws", "prior", "quantiles") if getattr(found, key)]
    clash = sources + priors if found.model or found.numpyro else priors
    if len(clash) > 1:
        raise MeldError.at(FILE, None, f"{found.name} has both {clash[0]} and {clash[1]}. Keep one of them.")
    if not sources and not priors:
        raise MeldError.at(FILE, None, f"{found.name} is empty. Give it a model, posterior_draws or a prior.")
    if found.family and not found.quantiles:
        raise MeldError.at(FILE, None, f"{found.name} has a family but no quantiles. Add them, or remove it.")
    return found


def dumps(study: Study) -> bytes:
    def changed(record: Any, blank: Any, keys: Any) -> dict[str, Any]:
        return {key: getattr(record, key) for key in keys if getattr(record, key) != getattr(blank, key)}

    entries = [changed(entry, Entry(""), (field.name for field in fields(Entry))) for entry in study.entries]
    for table in entries:
        if len(table.get("prior", ())) == 1:
            table["prior"] = table["prior"][0]
    estimator = {"estimator": study.estimator.name, "bandwidth": study.estimator.bandwidth}
    document = {
        "format": FORMAT,
        "title": study.title,
        **changed(study, Study(), ("description", "exercises", "link", "credit", "simulated", "labels")),
        "pooling": {"rule": study.rule, **changed(study, Study(), ["weights"])},
        **({"marginals": estimator} if study.estimator != Estimator() else {}),
        **({"control": [asdict(control) for control in study.controls]} if study.controls else {}),
        **({"matching": {"reference": study.reference}} if study.reference else {}),
        **({"joint": changed(study.joint, Entry(""), JOINT)} if study.joint else {}),
        "submodel": entries,
    }
    # Written as they are, these would be read back as line ends and byte-order marks.
    return re.sub("[\u2028\u2029\ufeff]", lambda c: f"\\u{ord(c[0]):04x}", tomli_w.dumps(document)).encode()


def _control(table: Mapping[str, Any]) -> Control:
    found = _checked(table, CONTROL, "[[control]] ")
    if missing := [key for key in ("name", "value", "start", "end") if key not in found]:
        raise MeldError.at(FILE, None, f"a [[control]] has no {missing[0]}. Add it.")
    control = Control(**found)
    if not (
        control.start <= control.value <= control.end and control.start < control.end and control.step > 0
    ):
        raise MeldError.at(FILE, None, f"the control {control.name} needs start ≤ value ≤ end and step > 0.")
    return control


def _checked(table: Mapping[str, Any], schema: dict[str, Check], place: str) -> dict[str, Any]:
    found = {}
    for key, value in table.items():
        if key not in schema:
            if key in HOMES and schema is not JOINT:
                raise MeldError.at(FILE, None, f"{place}{key} belongs {HOMES[key]}. Move it there.")
            close = get_close_matches(key, schema, n=1)
            mend = f"Did you mean {close[0]}?" if close else f"The keys are {', '.join(schema)}."
            raise MeldError.at(FILE, None, f"{place}there is no key {key}. {mend}")
        try:
            found[key] = schema[key](value)
        except _Wrong as wrong:
            given = f'the text "{value[:60]}"' if isinstance(value, str) else str(value)[:60]
            raise MeldError.at(FILE, None, f"{place}{key} must be {wrong}, not {given}.") from None
    return found
