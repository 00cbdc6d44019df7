"""Writes patients.csv, 10,000 invented patients drawn as joint.bug defines them: python simulate.py"""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

BETA = np.array([-1.5, 0.6, 0.4, -0.3])


def simulate(rows: int = 10_000, seed: int = 0) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    age = rng.standard_normal(rows).round(2)
    stay = (0.4 * age + np.sqrt(1 - 0.4**2) * rng.standard_normal(rows)).round(2)
    called = rng.binomial(1, 0.3, rows)
    risk = expit(np.column_stack([np.ones(rows), age, stay, called]) @ BETA)
    return pd.DataFrame({"readmitted": rng.binomial(1, risk), "age": age, "stay": stay, "called": called})


if __name__ == "__main__":
    simulate().to_csv(Path(__file__).with_name("patients.csv"), index=False, lineterminator="\n")
