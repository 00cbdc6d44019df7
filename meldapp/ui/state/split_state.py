"""The joint model that a visitor is splitting, and their choice of link. It builds no widget."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import param

from meldapp.runs import split_jobs
from meldapp.runs.split_jobs import Attempt, Choice
from meldapp.runs.workers import Job
from meldapp.study.spec.study import Study
from meldapp.study.splitting.files import joint_study
from meldapp.ui.state.draft import roles_of
from meldapp.ui.state.state import State

DRAFT = "/split"  # among the workspace's drafts, where no study has such a key


class Splitting(param.Parameterized):
    study = param.Parameter(doc="The one whose joint model is being split.")
    choice = param.Parameter(doc="None until the worker has proposed one.")
    attempt = param.Parameter(doc="Of the choice, or of an earlier one while `busy`.")
    busy = param.Boolean()
    sorting = param.Boolean(doc="A worker is telling an upload's model from its data.")
    refusal = param.String(doc="Why the last upload could not be used.")

    def __init__(self, state: State) -> None:
        super().__init__()
        self.state = state
        self._job: Job | None = None
        self._followed = ""
        if kept := state.workspace.drafts.get(DRAFT):
            self._followed, values = kept
            self.param.update(**values)
        self.param.watch(self._keep, ["study", "choice", "attempt", "busy"])

    def follow_study(self) -> None:
        """Takes up the current study's joint model, once each time that it changes."""
        key = split_jobs.joint_fingerprint(self.state.study)
        changed, self._followed = key != self._followed, key
        if changed and self.state.study.joint:
            self.load(self.state.study)
        elif self.busy and not self._job:  # the answer went to the page before a reload
            self._ask()
        self._keep()

    @property
    def is_open(self) -> bool:
        """Whether the parts on show are the current study."""
        split = self.attempt.split if self.attempt and not self.busy else None
        return bool(split and split.study is self.state.study)

    def load(self, study: Study) -> None:
        self._ask(study=study, choice=None, attempt=None, refusal="")

    def upload(self, files: Mapping[str, bytes]) -> None:
        """A model with its data, or data for the model that was uploaded before."""
        self.param.update(sorting=True, refusal="")
        self.state.ask(roles_of, (files,), partial(self._sorted, files))

    def _sorted(self, files: Mapping[str, bytes], job: Job) -> None:
        models, refusal = [name for name, role in (job.result or {}).items() if role == "model"], job.problem
        if len(models) > 1:
            refusal = f"{models[0]} and {models[1]} are both models. Upload one, with its data."
        elif not models and self.study and not self.study.entries:
            models, files = [self.study.joint.model], {**self.study.files, **files}
        elif not models:
            refusal = refusal or "None of these files is a BUGS model. Upload the model along with its data."
        if not refusal:
            self.load(joint_study(models[0], [name for name in files if name != models[0]], files))
        self.param.update(sorting=False, refusal=refusal)

    def choose(self, **changes: Any) -> None:
        if self.choice and (choice := replace(self.choice, **changes)) != self.choice:
            self._ask(choice=choice, refusal="")

    def toggle(self, name: str) -> None:
        """An array leaves the link together with any of its elements."""
        link = self.choice.link if self.choice else ()
        rest = tuple(each for each in link if name not in (each, array_of(each)))
        self.choose(link=rest if rest != link else (*link, name))

    def open_parts(self) -> None:
        if self.attempt and self.attempt.split and not self.busy:
            self._followed = split_jobs.joint_fingerprint(self.attempt.split.study)
            self._keep()
            self.state.open("split", self.attempt.split.study)

    def _keep(self, *_: Any) -> None:
        if self.study:
            values = {name: getattr(self, name) for name in ("study", "choice", "attempt", "busy")}
            self.state.workspace.drafts[DRAFT] = self._followed, values

    def _ask(self, **changes: Any) -> None:
        """One job at a time, and then the newest choice."""
        self.param.update(busy=True, **changes)
        if not self._job:
            done = partial(self._answered, self.study, self.choice)
            self._job = self.state.ask(split_jobs.attempt, (self.study, self.choice), done)

    def _answered(self, study: Study, choice: Choice | None, job: Job) -> None:
        self._job = None
        if study is not self.study or choice != self.choice:
            self._ask()
            return
        known = self.attempt or Attempt(Choice())
        attempt = job.result or Attempt(
            choice or Choice(), known.description, known.suggestions, problem=job.problem
        )
        self.param.update(attempt=attempt, choice=attempt.choice, busy=False)


def array_of(element: str) -> str:
    return element.partition("[")[0].strip()
