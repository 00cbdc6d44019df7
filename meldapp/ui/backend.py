"""What all sessions of a server share: the workers, and the previews that they have made."""

import os
from collections.abc import Callable
from functools import cache

from threadpoolctl import threadpool_limits

from meldapp.runs import jobs
from meldapp.runs.workers import Job, Workers
from meldapp.study.spec import Study

CORES_PER_RUN = 4  # one for each chain
PREVIEW_SECONDS = 300


class Backend:
    def __init__(self, quick: Workers, runs: Workers) -> None:
        """Previews have workers of their own, so that they never wait behind a run."""
        self.quick, self.runs = quick, runs
        self._previews: dict[str, jobs.Preview] = {}

    def known_preview(self, study: Study) -> jobs.Preview | None:
        return self._previews.get(study.fingerprint)

    def preview(self, study: Study, notify: Callable[[Job], None] = lambda job: None) -> Job:
        def keep(job: Job) -> None:
            if job.status == "done":
                jobs.remembered(self._previews, study.fingerprint, lambda: job.result)
            notify(job)

        return self.quick.submit(Job(jobs.preview, (study,), keep))


@cache
def shared() -> Backend:
    threadpool_limits(limits=1, user_api="blas")  # the slider's sums are too small to share out
    runs = Workers(max(1, (os.cpu_count() or 1) // CORES_PER_RUN), niceness=15)
    return Backend(Workers(1, time_limit=PREVIEW_SECONDS), runs)
