"""Splits from text, and a study's melded density by the plain interpreter."""

import json

import numpy as np

from meldapp.bugs.evaluation.density import Density
from meldapp.bugs.evaluation.starts import StartFinder
from meldapp.bugs.syntax.parser import parse
from meldapp.formats import read_zip, split_element
from meldapp.study.spec import storage
from meldapp.study.spec.given import given_to
from meldapp.study.splitting.files import joint_study
from meldapp.study.splitting.split import Splitter
from tests.bugs.interpreter import FUNCTIONS, Interpreter

FUNCTIONS.setdefault("c", lambda *values: np.hstack(values))


def splitter_of(text, data):
    listed = json.dumps({name: np.asarray(value).tolist() for name, value in data.items()})
    files = {"m.bug": text.encode(), "d.json": listed.replace("NaN", "null").encode()}
    return Splitter(joint_study("m.bug", ["d.json"] * bool(data), files))


def key(element):
    name, index = split_element(element)
    return name, *index


def interpreter(study, entry):
    source = parse(entry.model, study.files[entry.model].decode())
    return Interpreter(source, given_to(study, entry).arrays)


def log_density(study, entry, point, *, only=None):
    """Of one model, at those of the point's nodes that it draws. `only` keeps the factors of some nodes."""
    run = interpreter(study, entry)
    drawn = {node for _, _, nodes, _ in run.stochastic for node in nodes} - set(run.values) - set(run.logical)
    if only is not None:
        assert only <= drawn
        run.stochastic, drawn = [each for each in run.stochastic if each[2][0] in only], only
    return run.log_joint({node: point[node] for node in drawn if node in point})


def log_melded(study, point):
    """The product of the parts, less the prior of the link in those that are not heard."""
    total = 0.0
    for entry, weight in zip(study.entries, study.pool().weights, strict=True):
        total += log_density(study, entry, point)
        if not weight:
            names = list(map(key, entry.shares or study.link))
            link = {node for node in point if node in names or node[:1] in names}
            total -= log_density(study, entry, point, only=link)
    return total


def valid_points(splitter, link, count=3):
    """Values of the link, and of the unknowns that bear on it or on the data."""
    model, rng = splitter.model, np.random.default_rng(0)
    marked = model.mask(splitter.resolve(link).values())
    relevant = model.graph.ancestors(model.evidence | marked)
    elements = np.flatnonzero(relevant & model.stochastic & ~model.observed | marked)
    density = Density(model, elements)
    for _ in range(count):
        vector = StartFinder(density, {}).find(rng, np.zeros(0))
        vector[: density.size] += rng.normal(0, 0.05, density.size)
        yield dict(zip(map(key, map(model.elements.name, elements)), density(vector)[1], strict=True))


def assert_melds_back(study, points):
    """The study goes through its files first, so this tests what is written."""
    study = storage.from_files(read_zip("study.zip", storage.to_zip(study)))
    pairs = np.array([(log_melded(study, p), log_density(study, study.joint, p)) for p in points])
    assert np.isfinite(pairs).all()
    assert np.ptp(pairs[:, 0] - pairs[:, 1]) < 1e-10 * (1 + abs(pairs).max())
