"""Markov melding: join Bayesian submodels that share a parameter. docs/api.md describes these names."""

from typing import TYPE_CHECKING, Any

from meldapp.errors import MeldError

if TYPE_CHECKING:
    from meldapp.api import Fit, Result, fit, load_study, make_study, meld, split

__all__ = ["Fit", "MeldError", "Result", "fit", "load_study", "make_study", "meld", "split"]


def __getattr__(name: str) -> Any:
    """Loads the statistics on first use, so that `meldapp --help` answers at once."""
    if name not in __all__:
        raise AttributeError(f"module 'meldapp' has no attribute '{name}'")
    from meldapp import api

    return getattr(api, name)
