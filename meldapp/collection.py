"""Python's garbage collector, set for processes that meldapp owns. A caller's process is left alone."""

import atexit
import gc

YOUNG_OBJECTS = (
    50_000  # between collections; Python's own 700 takes a fifth of the time of imports and tracing
)


def collect_seldom() -> None:
    gc.set_threshold(YOUNG_OBJECTS)
    atexit.register(gc.freeze)  # the process is ending, so its cycles need not be sought
