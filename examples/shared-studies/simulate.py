"""Writes trials.csv: simulated estimates of one treatment's log odds ratio in ten trials."""

from pathlib import Path

import numpy as np
import pandas as pd

TRIALS, MEAN, SD = 10, -0.4, 0.3


def simulate(seed: int = 0) -> pd.DataFrame:
    """Each trial has one estimate from its own report, and one from a registry's later follow-up."""
    rng = np.random.default_rng(seed)
    effects, table = rng.normal(MEAN, SD, TRIALS), {}
    for source in ("reported", "registry"):
        errors = rng.uniform(0.3, 0.6, TRIALS)
        table |= {source: rng.normal(effects, errors), f"{source}_se": errors}
    return pd.DataFrame(table).round(2)


if __name__ == "__main__":
    simulate().to_csv(Path(__file__).with_name("trials.csv"), index=False)
