"""Parameters as the study calls them."""

from meldapp.study.spec.study import Study


def label(study: Study, name: str) -> str:
    element, bracket, owner = name.partition(" (")
    return study.labels.get(name) or study.labels.get(element, element) + bracket + owner


def symbol(study: Study, name: str) -> str:
    """Of a label such as "φ₁ · Children", the part before the dot."""
    return label(study, name).partition(" · ")[0]
