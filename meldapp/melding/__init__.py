"""The method of Goudie, Presanis, Lunn, De Angelis and Wernisch (2019), on plain arrays.

p_meld(φ, ψ, y) = p_pool(φ) ∏ p_m(φ, ψ_m, y_m) / p_m(φ)

`meld.py` is a whole run, and docs/architecture.md leads from each section of the paper to its file. Only
`engines/nuts.py` and `engines/xla.py` import JAX, and they are loaded when a chain first has to move.
"""

import os

# XLA compiles a loop into one function only if it is tiny, and otherwise dispatches each operation, which
# costs more than a typical model's arithmetic. The limit can only be lifted before JAX first computes.
_WHOLE_LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=100000000"
if "xla_backend_extra_options" not in (_flags := os.environ.get("XLA_FLAGS", "")):
    os.environ["XLA_FLAGS"] = f"{_flags} {_WHOLE_LOOPS}".strip()
