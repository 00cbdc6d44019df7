import pytest

from meldapp.errors import MeldError
from meldapp.ui.backend import Backend
from meldapp.ui.state import State


class InProcess:
    """Workers that run their jobs here, when the test says so."""

    def __init__(self):
        self.waiting = []

    def submit(self, job):
        self.waiting.append(job)
        return job

    def work(self):
        while self.waiting:
            if (job := self.waiting.pop(0)).active:
                try:
                    job.result = job.function(*job.arguments, lambda step, fraction: None)
                except MeldError as error:
                    job.finish("failed", str(error))
                else:
                    job.finish("done")


@pytest.fixture
def workers():
    return InProcess()


@pytest.fixture
def state(workers):
    state = State(Backend(workers, workers), lambda function: function(), "two-normals")
    workers.work()
    return state
