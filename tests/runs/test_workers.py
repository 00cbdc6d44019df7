import os
import queue

import numpy as np
import pytest

from meldapp.runs import cache
from meldapp.runs.workers import Job, Workers
from tests.runs import tasks

pytestmark = pytest.mark.xdist_group("workers")


@pytest.fixture(scope="module")
def workers():
    return Workers(1)


def start(workers, function):
    changes = queue.Queue()
    job = workers.submit(Job(function, (), changes.put))

    def wait(condition=lambda: not job.active):
        while not condition():
            changes.get(timeout=120)
        return job

    return wait


def test_a_job_runs_elsewhere_and_reports_its_steps(workers):
    job = start(workers, tasks.pid)()
    assert job.status == "done"
    assert job.result != os.getpid()
    assert job.steps == {"first": 1, "second": 0.25}


def test_bad_input_fails_the_job_and_keeps_the_worker(workers):
    before = start(workers, tasks.pid)().result
    job = start(workers, tasks.refuse)()
    assert (job.status, job.problem) == ("failed", "a.bug line 3: no")
    assert start(workers, tasks.pid)().result == before


def test_cancel_ends_the_process_and_the_queue_goes_on(workers):
    running, skipped, following = (start(workers, task) for task in (tasks.forever, tasks.forever, tasks.pid))
    job = running(lambda: True)
    running(lambda: job.steps)
    skipped(lambda: True).cancel()
    job.cancel()
    assert (running().status, skipped().status, following().status) == ("cancelled", "cancelled", "done")
    with pytest.raises(ProcessLookupError):
        os.kill(int(*job.steps), 0)


def test_a_worker_that_dies_gives_a_clear_failure(workers):
    assert "worker process stopped" in start(workers, tasks.crash)().problem


def test_a_time_limit_ends_a_job():
    assert "took over 0.1 seconds" in start(Workers(1, time_limit=0.1), tasks.forever)().problem


def test_the_cache_survives_damage_and_keeps_to_its_size(monkeypatch, tmp_path):
    monkeypatch.setenv("MELDAPP_HOME", str(tmp_path))
    monkeypatch.setattr(cache, "CACHE_BYTES", 20_000)
    store = cache.DiskStore()
    for age, key in enumerate("abc"):
        store[key] = {"x": np.full(1_000, float(age))}
        os.utime(*store.folder.glob(f"*-{key}.npz"), (age, age))
    assert store.get("a") is None
    assert store.get("c")["x"][0] == 2
    next(store.folder.glob("*-b.npz")).write_bytes(b"PK damaged")
    assert store.get("b") is None
