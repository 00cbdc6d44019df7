"""Jobs for the workers' tests. They must be importable in a fresh process."""

import os
import time

from meldapp.errors import MeldError


def pid(report):
    report("first", 0.5)
    report("second", 0.25)
    return os.getpid()


def forever(report):
    report(str(os.getpid()), 0)
    while True:
        time.sleep(1)


def refuse(report):
    raise MeldError("a.bug line 3: no")


def crash(report):
    os._exit(1)
