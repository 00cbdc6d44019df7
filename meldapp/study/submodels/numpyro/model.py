"""A NumPyro function as named sites, and as pure programs over them.

The user's code runs only while a program is traced. What chains then call holds no Python of theirs and none
of NumPyro's handlers, whose one global stack would not survive the chains' threads.
"""

import math
import traceback
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
from jax.extend.core import Var, jaxpr_as_fun
from numpyro import distributions, handlers
from numpyro.distributions.transforms import biject_to

from meldapp.errors import MeldError
from meldapp.formats.elements import element_names
from meldapp.melding.engines import xla
from meldapp.study.submodels.numpyro.code import blamed_on, users_line

Array = Any
Messages = Mapping[str, dict[str, Any]]  # NumPyro's trace
Element = tuple[str, int]  # a site, and a position in its flattened value

BATCH_VALUES, BATCH_ROWS = 4_000_000, 4_096


@dataclass(frozen=True)
class Site:
    kind: str  # latent, observed, factor or deterministic
    place: str
    shape: tuple[int, ...]
    dtype: Any
    coordinates: tuple[int, ...] = ()  # the shape of a latent site on its unbounded scale
    elementwise: bool = False  # its elements are independent, given other sites
    improper: bool = False
    flat: bool = False

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class NumPyroModel:
    def __init__(self, place: str, function: Callable[[], Any]) -> None:
        self.place, self.function = place, function
        self.sites: dict[str, Site] = {}
        # Each latent site at its prior mean, on the unbounded scale. Tracing this fills `sites`.
        self.centre = self.traced(self._survey)
        self.graph = self._dependencies()

    def named(self, *kinds: str) -> list[str]:
        return [name for name, site in self.sites.items() if site.kind in kinds]

    def elements(self, name: str) -> dict[str, Element]:
        return {element: (name, k) for k, element in enumerate(element_names(name, self.sites[name].shape))}

    def ancestors(self, names: Iterable[str]) -> set[str]:
        """The sample sites that these depend on, and those among them that are sample sites."""
        found = {site for name in names for site in (name, *nx.ancestors(self.graph, name))}
        return found - set(self.named("deterministic"))

    def placeholders(self, names: Iterable[str]) -> dict[str, Array]:
        """Values for sites that the result does not depend on."""
        return {name: jnp.ones(self.sites[name].shape, self.sites[name].dtype) for name in names}

    def filled(self, elements: Sequence[Element], point: Array) -> dict[str, Array]:
        """The sites of these elements, holding the point."""
        values = self.placeholders(dict.fromkeys(name for name, _ in elements))
        for name, blank in values.items():
            columns, positions = np.transpose([(k, at) for k, (n, at) in enumerate(elements) if n == name])
            values[name] = blank.astype(float).ravel().at[positions].set(point[columns]).reshape(blank.shape)
        return values

    def run(self, values: Mapping[str, Array]) -> Messages:
        return handlers.trace(handlers.substitute(self.function, data=dict(values))).get_trace()

    @xla.in_float64
    def traced(self, function: Callable[..., Any], *examples: Any) -> Callable[..., Any]:
        with blamed_on(self.place):
            jaxpr, shape = jax.make_jaxpr(function, return_shape=True)(*examples)
        return lambda *arguments: jax.tree.unflatten(
            jax.tree.structure(shape), jaxpr_as_fun(jaxpr)(*jax.tree.leaves(arguments))
        )

    def batched(self, program: Callable[[Array], Array]) -> Callable[[np.ndarray], np.ndarray]:
        """Takes any number of rows, in batches of one size so that it compiles once."""
        width = sum(site.size for site in self.sites.values())
        batch, compiled = (
            int(np.clip(BATCH_VALUES // width, 1, BATCH_ROWS)),
            xla.in_float64(jax.jit(jax.vmap(program))),
        )

        def apply(rows: np.ndarray) -> np.ndarray:
            padded = np.zeros((max(-(-len(rows) // batch), 1) * batch, *rows.shape[1:]), rows.dtype)
            padded[: len(rows)] = rows
            parts = [np.asarray(compiled(part)) for part in np.split(padded, len(padded) // batch)]
            return np.concatenate(parts)[: len(rows)]

        return apply

    def _survey(self) -> dict[str, Array]:
        places: dict[str, str] = {}

        def central(message: dict[str, Any]) -> Array | None:
            name = message.get("name", "")
            place = places.setdefault(name, users_line(traceback.extract_stack(), self.place))
            if message["type"] == "plate" and message["args"][1] not in (None, message["args"][0]):
                raise MeldError(f"{place}: the plate {name} subsamples its data. Remove subsample_size.")
            if message["type"] != "sample" or message["is_observed"] or message["value"] is not None:
                return None
            if message["fn"].support.is_discrete:
                raise MeldError(
                    f"{place}: {name} is a discrete latent site, which a NumPyro submodel cannot have. "
                    "Give its data if it was observed, sum it out, or write the submodel in BUGS."
                )
            return _prior_mean(message["fn"], message["kwargs"].get("sample_shape", ()))

        model = handlers.substitute(self.function, substitute_fn=central)
        messages, centre = handlers.trace(model).get_trace(), {}
        for name, message in messages.items():
            if message["type"] in ("sample", "deterministic"):
                site = self.sites[name] = _site(message, places.get(name, self.place))
                if site.kind == "latent":
                    centre[name] = biject_to(message["fn"].support).inv(message["value"])
        if not centre:
            raise MeldError(f"{self.place} has no unknown quantity. Add a numpyro.sample site without obs.")
        return centre

    @xla.in_float64
    def _dependencies(self) -> nx.DiGraph:
        """Read off the program that takes every sample site's value to each site's density or value."""
        inputs = self.named("latent", "observed")

        def outputs(values: list[Array]) -> list[Array]:
            messages, found = self.run(dict(zip(inputs, values, strict=True))), []
            for name, site in self.sites.items():
                with blamed_on(f"{site.place}, in the density of {name}"):
                    message = messages[name]
                    found.append(message["value"] if site.kind == "deterministic" else log_prob(message))
            return list(map(jnp.asarray, found))

        examples = [jax.ShapeDtypeStruct(self.sites[name].shape, self.sites[name].dtype) for name in inputs]
        with blamed_on(self.place):
            jaxpr = jax.make_jaxpr(outputs)(examples).jaxpr
        reads = {variable: {name} for variable, name in zip(jaxpr.invars, inputs, strict=True)}

        def read_by(variables: Sequence[Any]) -> set[str]:
            return {name for v in variables if isinstance(v, Var) for name in reads.get(v, ())}

        for equation in jaxpr.eqns:
            reads |= dict.fromkeys(equation.outvars, read_by(equation.invars))
        graph = nx.empty_graph(self.sites, nx.DiGraph)
        for name, output in zip(self.sites, jaxpr.outvars, strict=True):
            graph.add_edges_from((parent, name) for parent in read_by([output]) - {name})
        return graph


def log_prob(message: dict[str, Any]) -> Array:
    """NumPyro trusts a value to lie in the support, but another submodel's draw of the link need not."""
    law, value = message["fn"], message["value"]
    logs = law.log_prob(value) * (1 if message["scale"] is None else message["scale"])
    if message["is_observed"]:  # masks hide impossible values, such as NaN for a missing one
        return logs
    return jnp.where(law.support(value), logs, -jnp.inf)


def picked(messages: Messages, elements: Sequence[Element]) -> Array:
    starts, parts, size = {}, [jnp.zeros(0)], 0
    for name in dict.fromkeys(name for name, _ in elements):
        parts.append(jnp.ravel(jnp.asarray(messages[name]["value"], dtype=float)))
        starts[name], size = size, size + parts[-1].size
    return jnp.concatenate(parts)[np.array([starts[name] + at for name, at in elements], dtype=int)]


def _prior_mean(law: Any, sample_shape: tuple[int, ...]) -> Array:
    transform, shape = biject_to(law.support), law.shape(sample_shape)
    try:
        return jnp.broadcast_to(jnp.asarray(law.mean, dtype=float), shape)
    except NotImplementedError:
        return transform(jnp.zeros(transform.inverse_shape(shape)))


def _site(message: dict[str, Any], place: str) -> Site:
    value = jnp.asarray(message["value"])
    if message["type"] == "deterministic":
        return Site("deterministic", place, value.shape, value.dtype)
    laws = [message["fn"]]
    while hasattr(laws[-1], "base_dist"):
        laws.append(laws[-1].base_dist)
    if message["is_observed"]:
        kind = "factor" if isinstance(laws[-1], distributions.Unit) else "observed"
        return Site(kind, place, value.shape, value.dtype)
    masks = [law._mask for law in laws if isinstance(law, distributions.MaskedDistribution)]
    flat = isinstance(laws[-1], distributions.ImproperUniform) or any(mask is False for mask in masks)
    return Site(
        "latent",
        place,
        value.shape,
        value.dtype,
        biject_to(laws[0].support).inverse_shape(value.shape),
        elementwise=not laws[0].event_shape and not message.get("_control_flow_done"),
        # A masked or tempered prior is not the distribution that forward draws would follow.
        improper=flat or any(mask is not True for mask in masks) or message["scale"] is not None,
        flat=flat and not any(isinstance(law, distributions.TransformedDistribution) for law in laws),
    )
