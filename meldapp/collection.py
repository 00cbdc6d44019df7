"""Python's garbage collector, set for processes that meldapp owns. A caller's process is left alone."""

import atexit
import gc

# New objects between collections. At Python's own 700, imports and JAX's tracing set off many in vain.
YOUNG_OBJECTS = 50_000


def collect_seldom() -> None:
    gc.set_threshold(YOUNG_OBJECTS)
    atexit.register(gc.freeze)  # the process is ending, so its cycles need not be sought
