"""Splitting from files, and to a folder."""

import os
import re
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path, PurePath

from meldapp.errors import MeldError
from meldapp.study import toml
from meldapp.study.spec import Entry, Study
from meldapp.study.split import Splitter, filed
from meldapp.study.storage import read_file

FilePath = str | os.PathLike[str]


def split(
    model: FilePath,
    *data: FilePath,
    link: Sequence[str],
    batches: int = 1,
    prior: str = "auto",
    array_order: str = "auto",
    out: FilePath | None = None,
) -> Study:
    """Cuts a joint BUGS model at the link, into a study that melds back to it.

    `batches` deals alike observations into that many parts. `prior` is auto, poe or dictatorial.
    With `out`, the study is also written to that folder, which must be new or empty.
    """
    if out is not None:
        _check_empty(Path(out))
    names = link_names(link) if isinstance(link, str) else link
    study = Splitter(read_joint(model, data, array_order)).split(names, batches, prior).study
    if out is not None:
        _write(study, Path(out))
    return study


def report(
    model: Path,
    data: Sequence[Path],
    link: str | None,
    out: Path | None,
    batches: int,
    prior: str,
    order: str,
) -> str:
    """What `meldapp split` does and prints. With no `out` it only shows the parts."""
    if link is None:
        if out is not None:
            raise MeldError("--out needs a link. Add --link, or leave both out to see links that would work.")
        return _suggestions(model, data, order)
    study = split(model, *data, link=link, batches=batches, prior=prior, array_order=order, out=out)
    parts = (f"  {entry.name} ({entry.model}): {entry.description}" for entry in study.entries)
    ending = f"Meld them with: meldapp run {shlex.quote(str(out))}" if out else "Add --out DIR to write them."
    return "\n".join([study.description, *parts, ending])


def _suggestions(model: FilePath, data: Sequence[FilePath], array_order: str) -> str:
    if not (found := Splitter(read_joint(model, data, array_order)).suggestions):
        raise MeldError(f"{model}: no small link splits it. Check that its data are given, or name a link.")
    lines = [f"Links that split {model}, best first:"]
    for each in found:
        link = ",".join(each.link)
        batches = f" --batches {each.batches}" * (each.batches > 1)
        lines.append(f"{each.outcome:>10}:  --link " + (f'"{link}"' if "[" in link else link) + batches)
    return "\n".join(lines)


def link_names(text: str) -> list[str]:
    """From `a, b[1,2]`."""
    return [name.strip() for name in re.split(r",(?![\d\s,]*\])", text) if name.strip()]


def read_joint(model: FilePath, data: Sequence[FilePath], array_order: str) -> Study:
    files = {str(path): read_file(Path(path)) for path in (model, *data)}
    return joint_study(str(model), list(map(str, data)), files, array_order)


def joint_study(
    model: str, data: Sequence[str], files: Mapping[str, bytes], array_order: str = "auto"
) -> Study:
    """A study with only a joint model. Its files, wherever they came from, get names inside its folder."""
    kept = {toml.FILE: b"taken"}
    paths = [filed(kept, PurePath(path).stem, PurePath(path).suffix, files[path]) for path in (model, *data)]
    entry = Entry("Joint model", model=paths[0], data=tuple(paths[1:]), array_order=array_order)
    return Study(title=PurePath(model).stem, joint=entry, files={path: kept[path] for path in paths})


def _check_empty(folder: Path) -> None:
    try:
        if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
            raise MeldError(f"{folder} is already in use, and a split overwrites nothing. Name a new folder.")
    except OSError as error:
        raise MeldError(f"{folder}: it cannot be read ({error.strerror}). Name another folder.") from None


def _write(study: Study, folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, content in {**study.files, toml.FILE: toml.dumps(study)}.items():
            with (folder / name).open("xb") as file:
                file.write(content)
    except OSError as error:
        raise MeldError(f"{folder}: it cannot be written ({error.strerror}). Name another folder.") from None
