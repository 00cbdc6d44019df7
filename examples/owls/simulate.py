"""Writes annual.csv and recaptures.csv, the simulated stand-ins for the published tables: python simulate.py

The observations are drawn as joint.bug defines them, at fixed parameters near the published estimates.
"""

from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit


def simulate(seed: int = 1988) -> dict[str, pd.DataFrame]:
    rng = np.random.default_rng(seed)
    survival = expit(-2.7 + np.array([[0, 3.2], [0.2, 3.4]]))  # by sex, then age
    capture = expit(rng.normal(0.4, 0.6, 25) + np.array([[0], [0.3]]))
    fecundity, immigration = 2.3, 0.31

    total = [14]
    for _ in range(25):
        arrivals = rng.poisson((0.5 * fecundity * survival[0, 0] + immigration) * total[-1])
        total.append(arrivals + rng.binomial(total[-1], survival[0, 1]))
    females = np.maximum(rng.binomial(total, 0.95), 1)
    annual = pd.DataFrame(
        {
            "year": np.arange(1, 27),
            "count": rng.poisson(total),
            "breeding_females": females,
            "offspring": rng.poisson(females * fecundity),
        }
    )

    rows = []
    for (s, sex), (g, age), r in product(
        enumerate(["female", "male"]), enumerate(["juvenile", "adult"]), range(25)
    ):
        unseen = survival[s, g] * np.cumprod(np.append(1, (1 - capture[s, r:24]) * survival[s, 1]))
        caught = unseen * capture[s, r:]
        birds = rng.poisson(total[r] * (0.45 if g else 1.1))
        rows.append([sex, age, r + 1, *[0] * r, *rng.multinomial(birds, np.append(caught, 1 - caught.sum()))])
    columns = ["sex", "age", "released", *(f"recaptured_{t}" for t in range(2, 27)), "never_recaptured"]
    return {"annual.csv": annual, "recaptures.csv": pd.DataFrame(rows, columns=columns)}


if __name__ == "__main__":
    for name, table in simulate().items():
        table.to_csv(Path(__file__).with_name(name), index=False, lineterminator="\n")
