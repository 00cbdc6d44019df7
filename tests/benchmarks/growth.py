"""Time and peak memory as a study grows tenfold, and the cost of work that follows a first run.

python -m tests.benchmarks.growth
"""

import importlib.util
import os
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import meldapp
from meldapp.bundled import EXAMPLES
from meldapp.melding.context import Context
from meldapp.melding.model.pooling import Pool
from meldapp.study.build import build
from tests.conftest import SHARED


def seconds(work):
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def tall(rows, batches, ess):
    """In one process, so that its peak memory is the whole."""
    spec = importlib.util.spec_from_file_location("simulate", EXAMPLES / "tall-data" / "simulate.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    with tempfile.TemporaryDirectory() as folder:
        module.simulate(rows).to_csv(data := Path(folder) / "patients.csv", index=False)

        def work():
            study = meldapp.split(EXAMPLES / "tall-data" / "joint.bug", data, link=["beta"], batches=batches)
            build(study, Context()).run(study.pool(), ess=ess, compare=False)

        return f"{seconds(work):.1f} s, {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10:.0f} MB"


def again(case):
    melding = build(study := meldapp.load_study(case), Context())
    first = seconds(lambda: melding.run(study.pool()))
    other = seconds(lambda: melding.run(Pool.of("linear", (0.25, 0.75), 2)))
    reseeded = seconds(lambda: melding.run(study.pool(), seed=1))
    return f"first run {first:.1f} s, another pool {other:.1f} s, another seed {reseeded:.1f} s"


def main():
    os.environ["MELDAPP_DATA"] = str(SHARED / "data")
    sizes = [
        (10**4, 10, 1_000),
        (10**5, 10, 1_000),
        (10**6, 10, 1_000),
        (10**3, 10, 1_000),
        (10**4, 100, 1_000),  # batches of the same size as in the last
        (10**4, 10, 10_000),
    ]
    tasks = {"{:,} rows, {} batches, ESS {:,}".format(*size): (tall, *size) for size in sizes}
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as fresh:
        for label, task in (tasks | {case: (again, case) for case in ("hiv", "h1n1")}).items():
            print(f"{label}: {fresh.submit(*task).result()}", flush=True)


if __name__ == "__main__":
    main()
