"""One visitor's studies and runs. They outlive the page, and are saved so that they outlive the server."""

import re
import secrets
import shutil
import threading
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

from meldapp.errors import MeldError
from meldapp.melding.comparisons.run import Run
from meldapp.melding.context import digest
from meldapp.melding.model.pooling import Pool
from meldapp.runs import disk, jobs, saved
from meldapp.runs.cache import code_version
from meldapp.runs.process import explained
from meldapp.runs.saved import Settings
from meldapp.runs.workers import Job, Workers
from meldapp.study.spec import storage, toml
from meldapp.study.spec.study import Study

UNDO_STEPS = 20
NAME_LENGTH = 60

_results: WeakValueDictionary[Path, Any] = WeakValueDictionary()  # one copy, however many workspaces show it


@dataclass(eq=False)
class Record:
    """A run, or a top-up of one."""

    id: str  # a hash of the study and the settings, which names its folder
    number: int
    key: str  # of the study on the workspace
    study: Study
    settings: Settings
    job: Job
    tops_up: "Record | None" = None
    run: Run | None = None  # with its top-ups; None until it has finished and been read
    name: str = ""  # that the visitor gave it

    @property
    def title(self) -> str:
        if self.tops_up:
            return f"Top-up of {self.tops_up.name or f'run {self.tops_up.number}'}"
        return self.name or f"Run {self.number}"

    @property
    def finished(self) -> bool:
        """A whole run, with a result in memory or on disk."""
        return self.job.status == "done" and not self.tops_up

    @property
    def pool(self) -> Pool:
        return self.settings.pool

    @property
    def ess(self) -> int:
        return self.settings.ess

    @property
    def seed(self) -> int:
        return self.settings.seed


class Workspace:
    def __init__(self, name: str, workers: Workers, files: Executor, *, allow_python: bool = False) -> None:
        """`files` reads and writes in order, off the server's thread."""
        self.name, self._workers, self._files, self._allow_python = name, workers, files, allow_python
        self.studies: dict[str, Study] = {}  # those that were edited or brought
        self.links: dict[str, str] = {}  # the secret that names each one's file
        self.records: list[Record] = []
        self.drafts: dict[str, Any] = {}  # open editors, which only outlive a reload
        self.earlier: dict[str, list[Study]] = {}  # each study's versions for Undo; the last one is saved
        self.remembered: dict[str, Any] = {}  # small choices, as JSON values
        self.listeners: list[Callable[[Record | None], None]] = []
        self.problem = ""
        self._root, self._lock, self._writable = disk.saved(), threading.RLock(), True
        self._path = self._root / "desks" / f"{name}.json"
        self._unsaved: dict[str, Study] = {}
        if self._path.exists():
            self._restore()

    def set_remembered(self, name: str, value: Any) -> None:
        self.remembered[name] = value
        self._later(self._save)

    # Studies

    def keep(self, key: str, study: Study) -> None:
        self.studies[key] = self._unsaved[key] = study
        self.links.setdefault(key, secrets.token_hex(12))
        self._later(partial(self._save_study, key))

    def push_undo(self, key: str, study: Study) -> None:
        """The version that Undo goes back to. Call it before `keep`, which saves both."""
        self.earlier[key] = [*self.earlier.get(key, [])[1 - UNDO_STEPS :], study]

    def discard(self, key: str) -> None:
        """Its runs stay, since each has its own copy."""
        self.studies.pop(key, None)
        self._unsaved.pop(key, None)
        if link := self.links.pop(key, None):
            self._later(self._save)
            for path in (self._study_path(link), self._earlier_path(link)):
                self._later(partial(path.unlink, missing_ok=True))

    def linked_study(self, link: str) -> Study:
        return self._read_study(self._study_path(_checked(link)))

    # Runs

    def submit(self, key: str, study: Study, settings: Settings, tops_up: Record | None = None) -> Record:
        """Work that was done before, by anyone, is read back."""
        study = replace(study, rule=settings.pool.rule, weights=settings.pool.weights)
        identity = digest(code_version(), study.fingerprint, toml.dumps(study), settings)
        return self._add(identity, key, study, settings, tops_up)

    def adopt(self, identity: str, key: str, tops_up: Record | None) -> Record:
        """A finished run that a link names."""
        folder = self._folder(_checked(identity))
        if record := self._find(identity, key, tops_up):
            return record
        study, settings = self._read_study(folder / saved.STUDY), saved.load_settings(folder)
        if settings.top_up != bool(tops_up) or (tops_up and tops_up.study.fingerprint != study.fingerprint):
            raise MeldError("Its runs do not belong together.")
        return self._add(identity, key, study, settings, tops_up)

    def fetch(self, record: Record) -> None:
        """Reads a finished run and its top-ups. Listeners hear when each is there."""
        for each in self.family(record):
            if each.job.status == "done" and not each.job.result:
                self._later(partial(self._read, each))

    def family(self, record: Record) -> list[Record]:
        return [each for each in self.records if record in (each, each.tops_up)]

    def rename(self, record: Record, name: str) -> None:
        record.name = " ".join(name.split())[:NAME_LENGTH]
        self._later(self._save)
        self._tell(None)

    def delete(self, record: Record) -> None:
        """A run's folder goes when the last workspace that lists it lets go."""
        for each in self.family(record):
            self.records.remove(each)
            each.job.cancel()
            self._later(partial(self._release, each.id))
        self._later(self._save)
        self._tell(None)

    def _find(self, identity: str, key: str, tops_up: Record | None) -> Record | None:
        alike = (r for r in self.records if (r.id, r.key, r.tops_up) == (identity, key, tops_up))
        return next((r for r in alike if r.job.active or r.job.status == "done"), None)

    def _add(
        self, identity: str, key: str, study: Study, settings: Settings, tops_up: Record | None
    ) -> Record:
        if record := self._find(identity, key, tops_up):
            return record
        number = 1 + max((each.number for each in self.records if not each.tops_up), default=0)
        record = Record(identity, number, key, study, settings, Job(jobs.perform, ()), tops_up)
        self.records.append(record)
        self._later(partial(self._hold, record))
        self._start(record)
        self.fetch(record)
        return record

    def _start(self, record: Record) -> None:
        job, folder = record.job, self._folder(record.id)
        if saved.exists(folder):
            job.status = "done"
            return
        job.arguments, job.owner, job.key = (record.study, record.settings, folder), self.name, record.id
        job.notify = lambda _: self._changed(record)
        self._workers.submit(job)

    def _changed(self, record: Record) -> None:
        if not record.job.active:
            self._later(self._save)
        if record.job.result:
            _results[self._folder(record.id)] = record.job.result
            with self._lock:
                family = [each for each in self.family(record.tops_up or record) if each.job.result]
                if family and not family[0].tops_up:
                    run, *more = (each.job.result for each in family)
                    run = run.topped_up(more) if more else run
                    for each in family:
                        each.run = run
        self._tell(record)

    def _tell(self, record: Record | None) -> None:
        for listener in list(self.listeners):
            listener(record)

    # Files

    def _folder(self, identity: str) -> Path:
        return self._root / "runs" / identity

    def _study_path(self, link: str) -> Path:
        return self._root / "studies" / f"{link}.zip"

    def _earlier_path(self, link: str) -> Path:
        return self._root / "studies" / f"{link}.undo.zip"

    def _later(self, task: Callable[[], object]) -> None:
        def attempt() -> None:
            try:
                task()
            except Exception as error:
                self.problem = explained(error)
                self._tell(None)

        with suppress(RuntimeError):  # the server is stopping, and unfinished runs must stay unfinished
            self._files.submit(attempt)

    def _read(self, record: Record) -> None:
        if record.job.result:
            return
        folder = self._folder(record.id)
        try:
            result = _results.get(folder) or saved.load(folder)
            saved.diagnose(result, record.pool)
            record.job.result = result
        except MeldError as error:
            record.job.status, record.job.problem = "failed", f"It cannot be read back: {error}"
        self._changed(record)

    def _read_study(self, path: Path) -> Study:
        if not path.is_file():
            raise MeldError("It is no longer on this server.")
        return storage.load(path, allow_python=self._allow_python)

    def _hold(self, record: Record) -> None:
        disk.write(self._folder(record.id) / "desks" / self.name, b"")
        saved.save_study(self._folder(record.id), record.study)
        self._save()

    def _release(self, identity: str) -> None:
        holders = self._folder(identity) / "desks"
        if not any(record.id == identity for record in self.records):
            (holders / self.name).unlink(missing_ok=True)
            if not any(holders.glob("*")):
                shutil.rmtree(holders.parent, ignore_errors=True)

    def _save_study(self, key: str) -> None:
        """Of a quick series of edits, only the last is written."""
        if (study := self._unsaved.pop(key, None)) and (link := self.links.get(key)):
            disk.check_room(len(content := storage.to_zip(study)))
            disk.write(self._study_path(link), content)
            self._save()
            if earlier := self.earlier.get(key, [])[-1:]:
                disk.check_room(len(content := storage.to_zip(earlier[0])))
                disk.write(self._earlier_path(link), content)
            else:
                self._earlier_path(link).unlink(missing_ok=True)

    def _save(self) -> None:
        listed = list(self.records)  # a run may be deleted meanwhile, and before its top-ups
        records = [record for record in listed if not record.tops_up or record.tops_up in listed]
        runs = [
            {
                "id": record.id,
                "number": record.number,
                "name": record.name,
                "study": record.key,
                "tops_up": records.index(record.tops_up) if record.tops_up else None,
                "settings": asdict(record.settings),
                **{name: getattr(record.job, name) for name in ("status", "problem", "seconds")},
            }
            for record in records
        ]
        if self._writable:
            disk.write_json(
                self._path, {"studies": dict(self.links), "runs": runs, "remembered": dict(self.remembered)}
            )

    def _restore(self) -> None:
        """Runs that a restart interrupted start again."""
        try:
            document = disk.read_json(self._path)
        except MeldError as error:
            self.problem = f"Your earlier work cannot be listed, and new work will not be. {error}"
            self._writable = False
            return
        self.links, self.remembered = document["studies"], document.get("remembered", {})
        for key, link in self.links.items():
            try:
                self.studies[key] = self.linked_study(link)
            except MeldError as error:
                self.problem = f"The study '{key}' cannot be read back. {error}"
            with suppress(MeldError):  # there may be nothing to undo
                self.earlier[key] = [self._read_study(self._earlier_path(link))]
        for row in document["runs"]:
            job = Job(jobs.perform, (), status=row["status"], problem=row["problem"], seconds=row["seconds"])
            try:
                study = self._read_study(self._folder(row["id"]) / saved.STUDY)
            except MeldError as error:
                study, job.status, job.problem = (
                    Study(),
                    "failed",
                    job.problem or f"Its study is lost. {error}",
                )
            same = (r.study.files for r in self.records if r.study.files == study.files)
            study = replace(study, files=next(same, study.files))  # one copy of large files
            tops_up = None if row["tops_up"] is None else self.records[row["tops_up"]]
            settings = Settings.from_json(row["settings"])
            record = Record(row["id"], row["number"], row["study"], study, settings, job, tops_up)
            record.name = row.get("name", "")
            self.records.append(record)
        for record in self.records:
            if record.job.active:
                record.job.status = "queued"
                self._start(record)


def _checked(name: str) -> str:
    """Names from a link become paths."""
    if not re.fullmatch(r"[0-9a-f]{16,64}", name):
        raise MeldError("It is incomplete.")
    return name
