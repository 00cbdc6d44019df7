"""Checks of a compiled density against the interpreter and against differences."""

import re
from functools import partial

import jax
import numpy as np
from scipy import stats

from meldapp.bugs.compiler.terms import Gather
from meldapp.bugs.evaluation.starts import StartFinder
from tests.bugs.interpreter import Interpreter

NO_VALUES = np.zeros(0)
quick_jit = partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})  # for code run once


def node(model, element):
    name, *index = re.findall(r"[^\[\],]+", model.elements.name(element))
    return name, *map(int, index)


def somewhere(density, given=NO_VALUES):
    """A valid point that is not special: its coordinates are moved off the start."""
    rng = np.random.default_rng(0)
    vector = StartFinder(density, {}).find(rng, given)
    vector[: density.size] += rng.normal(0, 0.01, density.size)
    return vector


def slopes(function, vector, size, step=1e-4):
    """Fourth-order central differences in the first `size` entries, along the first axis."""
    nudges = step * np.eye(size, len(vector))
    far_down, down, up, far_up = (function(vector + k * nudges) for k in (-2, -1, 1, 2))
    return (8 * (up - down) - (far_up - far_down)) / (12 * step)


def free_elements(density):
    """The elements that the coordinates stand for: not a simplex's last, nor a matrix's upper half."""
    found = [np.zeros(0, dtype=int)]
    for block in density.blocks:
        targets = block.relation.targets
        if block.relation.family == "dwish":
            targets = targets[:, *np.tril_indices(targets.shape[1])]
        found.append((targets[:, :-1] if block.relation.family == "ddirch" else targets).ravel())
    return np.concatenate(found)


def interpreted(density, source, data, vector):
    """The log density of the coordinates by the interpreter, and the interpreter."""
    model, elements = density.model, np.concatenate([density.latent, density.given])
    intervals = [r.targets[~model.observed[r.targets]] for r in model.relations if r.family == "dinterval"]
    elements = np.concatenate([elements, *intervals])
    values = density.program.run(vector)(Gather(elements))
    interpreter = Interpreter(source, data)
    total = interpreter.log_joint({node(model, e): v for e, v in zip(elements, values, strict=True)})
    free = Gather(free_elements(density))
    jacobian = slopes(lambda v: density.program.run(v)(free), vector, density.size)
    moves = np.abs(jacobian) > 0
    spare = ~moves.any(axis=1)  # the known entries of a vector keep standard normal coordinates
    total += stats.norm.logpdf(vector[: density.size][spare]).sum()
    return total + np.linalg.slogdet(jacobian[~spare][:, moves.any(axis=0)])[1], interpreter


def assert_matches_interpreter(density, source, data, vector):
    expected, interpreter = interpreted(density, source, data, vector)
    found, outputs = density(vector)
    assert np.isfinite(expected)
    np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-6)
    wanted = [interpreter.value(node(density.model, e)) for e in density.outputs.elements]
    np.testing.assert_allclose(outputs, wanted, rtol=1e-9, atol=1e-12)


def assert_jax_matches_numpy(density, vector):
    value, gradient = quick_jit(jax.value_and_grad(lambda v: density(v)[0]))(vector)
    np.testing.assert_allclose(value, density(vector)[0], rtol=1e-10)
    expected = slopes(lambda v: density(v)[0], vector, density.size)
    assert np.isfinite(expected).all()
    rounding = 1e-11 * abs(float(value))  # of the differences: machine precision over the step
    np.testing.assert_allclose(gradient[: density.size], expected, rtol=1e-6, atol=1e-6 + rounding)
