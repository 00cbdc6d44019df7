"""How JAX is set up for small models that run for very many steps."""

import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cache
from typing import Any

import jax

OPTIONS = {
    # Each call to a library would break apart a loop that `meldapp.melding` has asked XLA to keep whole.
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_backend_optimization_level": 1,  # it compiles in 60% of the time, and runs as fast
    "xla_disable_hlo_passes": "tree_reduction_rewriter",  # it makes three loops of every sum
    "xla_llvm_force_inline_before_split": False,  # LLVM's time grows faster than a function's length
}

# Chains run on threads of their own, which a shared dispatch queue would serialise.
jax.config.update("jax_cpu_enable_async_dispatch", False)
# JAX reads the variable only on import, and ArviZ 1 or the user may have imported it before it was set.
if not jax.config.values["jax_compilation_cache_dir"]:
    jax.config.update("jax_compilation_cache_dir", os.environ.get("JAX_COMPILATION_CACHE_DIR"))


def float64() -> AbstractContextManager[Any]:
    """Double precision for this thread and this block alone, so that the caller's JAX stays as it was."""
    return jax.enable_x64(True)


def in_float64(function: Callable[..., Any]) -> Callable[..., Any]:
    def call(*arguments: Any, **options: Any) -> Any:
        with float64():
            return function(*arguments, **options)

    return call


def traced(function: Callable[..., Any], *arguments: Any) -> Callable[[], Callable[..., Any]]:
    """For arguments of these shapes. Calling the result compiles it."""
    with float64():
        lowered = jax.jit(function).lower(*arguments)
    return in_float64(lambda: in_float64(lowered.compile(_options())))


@cache
def _options() -> dict[str, Any]:
    """Another release of JAX may not know the options."""
    try:
        jax.jit(lambda: 0, compiler_options=OPTIONS)()
    except jax.errors.JaxRuntimeError:
        return {}
    return OPTIONS
