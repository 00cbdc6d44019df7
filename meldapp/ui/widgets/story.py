"""A study's title, description and exercises, and whether its data are simulated."""

from markupsafe import Markup

from meldapp.plots.text.markup import EMPTY, tag
from meldapp.study.spec.study import Study


def simulated_tag(study: Study) -> Markup:
    hint = "These data are simulated. Where there are published data, the sidebar offers to download them."
    return tag("span", "simulated data", cls="tag simulated", title=hint) if study.simulated else EMPTY


def exercises(study: Study) -> Markup:
    if not study.exercises:
        return EMPTY
    items = tag("ol", *(tag("li", text) for text in study.exercises), cls="exercises")
    return tag("details", tag("summary", "Things to try"), items, data_key="exercises", open="")


def story(study: Study) -> Markup:
    heading = tag("div", tag("h2", study.title), simulated_tag(study), cls="row")
    return tag("div", heading, tag("p", study.description, cls="story"))
