"""Parameters as the study calls them."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from meldapp.melding.results.verdict import Check, Verdict
from meldapp.study.spec.study import Study


def label(study: Study, name: str) -> str:
    element, bracket, owner = name.partition(" (")
    return study.labels.get(name) or study.labels.get(element, element) + bracket + owner


def symbol(study: Study, name: str) -> str:
    return _short(label(study, name))


def _short(text: str) -> str:
    """Of a label such as "φ₁ · Children", the part before the dot."""
    return text.partition(" · ")[0]


def problem(check: Check, label: Callable[[str], str]) -> str:
    return replace(check, subject=_short(label(check.subject))).problem.rstrip(".")


def sentence(study: Study, verdict: Verdict) -> str:
    """The statistics know a parameter only by its name."""
    text = verdict.sentence
    for check in (check for check in verdict.checks if check.status == "failed"):
        text = text.replace(check.problem.rstrip("."), problem(check, partial(label, study)), 1)
    return text
