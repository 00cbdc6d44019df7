"""Parameters as the study calls them."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from meldapp.melding.comparisons.run import Run
from meldapp.melding.results.verdict import RULES, Check, Verdict
from meldapp.study.spec.study import Study

Label = Callable[[str], str]


def label(study: Study, name: str) -> str:
    element, bracket, owner = name.partition(" (")
    return study.labels.get(name) or study.labels.get(element, element) + bracket + owner


def symbol(study: Study, name: str) -> str:
    return _short(label(study, name))


def _short(text: str) -> str:
    """Of a label such as "φ₁ · Children", the part before the dot."""
    return text.partition(" · ")[0]


def problem(check: Check, label: Label) -> str:
    return replace(check, subject=_short(label(check.subject))).problem.rstrip(".")


def sentence(study: Study, verdict: Verdict) -> str:
    """The statistics know a parameter only by its name."""
    text = verdict.sentence
    for check in (check for check in verdict.checks if check.status == "failed"):
        text = text.replace(check.problem.rstrip("."), problem(check, partial(label, study)), 1)
    return text


def reason(study: Study, run: Run) -> str:
    """`Run.reason`, with a label for the parameter that made each sampler fail."""
    text = run.reason
    for attempt in run.draws[0].attempts:
        failure = attempt.problem.rstrip(".")
        text = text.replace(failure, _relabelled(study, failure), 1)
    return text


def _relabelled(study: Study, failure: str) -> str:
    """An attempt keeps its failed check only as text, so the rule's wording shows where the subject is."""
    for rule in RULES.values():
        pattern = re.sub(r"\\\{value.*?\}", ".+", re.escape(rule.problem))
        found = re.fullmatch(pattern.replace(re.escape("{subject}"), "(.+)"), failure)
        if found and found.groups() and label(study, found[1]) != found[1]:
            return failure[: found.start(1)] + symbol(study, found[1]) + failure[found.end(1) :]
    return failure
