"""Writes weekly.csv, the simulated stand-in for the published table: python simulate.py > weekly.csv

The observations are drawn as icu.bug defines them. Admissions follow a fixed epidemic wave with random-walk
noise, since a draw from the model's own prior would almost never resemble an epidemic.
"""

import numpy as np
import pandas as pd


def simulate(seed: int = 2011) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    week, t = np.arange(1, 12), np.arange(1, 79)
    day = 7 * week + 1
    table = {"week": week, "day": day}
    wave = np.exp(-(((t - 16) / np.where(t < 16, 9, 14)) ** 2) / 2) + 0.02
    # group → (peak admissions a day, mean stay in days, swabs a week at the peak)
    groups = {"children": (6.0, np.exp(2.7058 - 0.4696), 1500), "adults": (62.0, np.exp(2.7058), 4500)}
    for group, (peak, stay, _) in groups.items():
        rate = peak * wave * np.exp(np.cumsum(rng.normal(0, 0.03, len(t))))
        staying = (t < day[:, None]) * np.exp(-(day[:, None] - t) / stay)
        table[f"icu_{group}"] = rng.poisson(staying @ rate)
    for group, (*_, swabs) in groups.items():
        tested = rng.poisson(swabs * (0.25 + 0.75 * wave[day - 1]))
        table[f"positive_{group}"] = rng.binomial(tested, 0.35 * wave[day - 1])
        table[f"tested_{group}"] = tested
    return pd.DataFrame(table)


if __name__ == "__main__":
    print(simulate().to_csv(index=False, lineterminator="\n"), end="")
