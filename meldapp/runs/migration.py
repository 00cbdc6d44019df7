"""Format 1 of a saved result, as format 2. The arrays stay as they are.

Format 1 stored each object's class and fields. It kept totals of the sampler's statistics and no more, so the
checks that need each draw's cannot be made.
"""

from typing import Any

import numpy as np

Node = dict[str, Any]


def from_format_1(document: Any, arrays: dict[str, np.ndarray]) -> Node:
    """Adds to `arrays` what format 2 needs."""
    seen: dict[str, Any] = {}

    def walk(node: Any, path: str) -> Any:
        match node:
            case list() | {"list": _}:
                return [
                    walk(item, f"{path}.{k}")
                    for k, item in enumerate(node["list"] if isinstance(node, dict) else node)
                ]
            case {"dict": pairs}:
                return {str(key): walk(item, f"{path}.{k}") for k, (key, item) in enumerate(pairs)}
            case {"float": text}:
                return text
            case {"same as": other}:
                return seen[other]
            case {"class": name, "fields": fields}:
                found = {key: walk(item, f"{path}.{key}") for key, item in fields.items() if item is not None}
                seen[path] = _converted(name, found, arrays, path)
            case _:
                seen[path] = node
        return seen[path]

    return {{"Run": "run", "MeldedDraws": "top_up"}[document["class"]]: walk(document, "run")}


def _converted(name: str, node: Node, arrays: dict[str, np.ndarray], path: str) -> Node:
    def renamed(**new: str) -> Node:
        return {new.get(key, key): value for key, value in node.items()}

    match name:
        case "Links":
            return renamed(views="components")
        case "PriorView":
            return renamed(names="submodels", row_methods="methods", lattice="grid")
        case "Table":
            return renamed(steps="gradients") | {"origin": _origin(node)}
        case "Stage" if "gaps" in node:  # no parameter was adjusted, so none has an error
            arrays[key := f"{path}.errors"] = errors = np.full(len(node["table"]["names"]), np.nan)
            unknown = {"array": key, "dtype": "float64", "shape": list(errors.shape)}
            node["matching"] = {"gaps": node.pop("gaps"), "errors": unknown}
            return renamed(is_aside="own_only")
        case "Stage":
            return renamed(is_aside="own_only")
        case "Posterior" if "errors" not in node:  # not a melded one, so it has no coverage to check
            node.pop("missed", None)
        case "MeldedDraws":
            node["coverage"] = {
                "weights": node.pop("cloud"),
                "unbounded": node.pop("unbounded"),
                "reached": node.pop("reached"),
            }
            return renamed(atoms="weights", alternatives="other_estimates")
        case "Run":
            node["draws"][0]["attempts"] = [{"sampler": node.pop("reason"), "kept": True}]
            return renamed(draws="melded", conflicts="conflict")
    return node


def _origin(table: Node) -> str:
    if table.get("steps"):
        return "chains"
    if table["method"] == "sequential Monte Carlo":
        return "populations"
    return "imported" if table["method"].endswith(("imported draws", "matched draws")) else "independent"
