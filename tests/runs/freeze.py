"""Writes the frozen fixtures of the current format: python -m tests.runs.freeze

Run it once for each new format. The fixtures of a released format never change.
"""

import json
import shutil
from pathlib import Path

from meldapp.runs import disk, jobs, saved
from meldapp.study.spec import storage

STUDY = """\
format = 1
title = "A trial and an expert"
link = ["theta"]

[pooling]
rule = "log"
weights = [0.5, 0.5]

[[submodel]]
name = "Trial"
model = "trial.bug"
data = ["trial.csv"]

[[submodel]]
name = "Expert"
prior = "dnorm(1, 1)"
"""
FILES = {
    "study.toml": STUDY,
    "trial.bug": "model {\n  theta ~ dnorm(0, 1)\n  for (i in 1:4) {\n    y[i] ~ dnorm(theta, 1)\n  }\n}\n",
    "trial.csv": "y\n1\n2\n0\n2\n",
}


def main():
    folder = Path(__file__).parent / f"format{disk.FORMAT}"
    shutil.rmtree(folder, ignore_errors=True)
    for name, text in FILES.items():
        disk.write(folder / "study" / name, text.encode())
    study = storage.load(folder / "study")
    run = jobs.perform(study, saved.Settings(study.pool(), 200, 1), folder / "run", lambda *_: None)
    pools = {rule: study.pool(rule) for rule in ("log", "linear", "poe")}
    means = {rule: run.under(pool).moments("theta")[0] for rule, pool in pools.items()}
    (folder / "means.json").write_text(json.dumps(means, indent=1) + "\n")


if __name__ == "__main__":
    main()
