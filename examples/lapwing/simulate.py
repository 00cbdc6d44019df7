"""Writes annual.csv and recoveries.csv, the simulated stand-ins for the published tables: python simulate.py

The observations are drawn as joint.bug defines them, at fixed parameters near the published estimates.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit


def simulate(seed: int = 1963) -> dict[str, pd.DataFrame]:
    rng = np.random.default_rng(seed)
    year = np.arange(1963, 1999)
    time = (year - year.mean()) / year.std(ddof=1)
    frost = rng.gamma(6, size=35)
    frost = np.round((frost - frost.mean()) / frost.std(ddof=1), 4)
    young, adult = expit(0.55 - 0.2 * frost), expit(1.55 - 0.25 * frost)
    recovery, productivity = expit(-4.6 - 0.35 * time), np.exp(-1.15 - 0.25 * time)

    fates = np.zeros((35, 36), dtype=int)
    for r, birds in enumerate(rng.poisson(np.linspace(1200, 4500, 35))):
        survives = np.append(young[r], adult[r + 1 :])
        found = np.append(1, np.cumprod(survives)[:-1]) * (1 - survives) * recovery[r:35]
        fates[r, r:] = rng.multinomial(birds, np.append(found, 1 - found.sum()))
    recoveries = pd.DataFrame(fates, columns=[*(f"recovered_{y}" for y in year[1:]), "never_recovered"])
    recoveries.insert(0, "ringed", year[:-1])

    census, immature, breeding = np.full(36, np.nan), 300, 1000
    for t in range(2, 36):
        born = rng.poisson(breeding * productivity[t - 1] * young[t - 1])
        immature, breeding = born, rng.binomial(immature + breeding, adult[t - 1])
        census[t] = round(rng.normal(breeding, 160), 2)
    annual = pd.DataFrame({"year": year, "census_index": census, "frost_days_std": np.append(frost, np.nan)})
    return {"annual.csv": annual, "recoveries.csv": recoveries}


if __name__ == "__main__":
    for name, table in simulate().items():
        table.to_csv(Path(__file__).with_name(name), index=False, lineterminator="\n")
