"""Wall time from a cold start to an ESS of 1,000 on the worst link component, beside JAGS and NumPyro.

python -m tests.benchmarks.speed [--seeds N] [CASE ...]

meldapp runs in full, comparators included, and its answer is checked. A peer runs for a fixed length, and
the time that it spent on draws is scaled to that ESS.
"""

import argparse
import io
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats

from tests.benchmarks import jags_peer, numpyro_peer
from tests.conftest import SHARED
from tests.melding.reference import MATCH, rows

ESS = 1_000
CASES = {
    "hiv": ("poe", ["p[12]"]),
    "h1n1": ("log 0.5", ["phi[1]", "phi[2]"]),
    "lapwing": ("joint", ["alpha_c", "alpha_a", "beta_c", "beta_a"]),
    "owls": ("joint", ["juvenile_logit", "adult_shift", "fecundity"]),
}


def timed(*words, **variables):
    started = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-m", *map(str, words)], env=os.environ | variables, capture_output=True, check=True
    )
    return time.perf_counter() - started, done.stdout


def scaled(before, drawing, draws):
    return before + drawing * ESS / array_stats.ess(draws, chain_axis=0, draw_axis=1, method="mean").min()


def by_meldapp(case, seed):
    result, link = CASES[case]
    with tempfile.TemporaryDirectory() as home:
        words = "meldapp.cli", "run", case, "--seed", seed, "--csv", *["--pool", "poe"] * (result == "poe")
        seconds, out = timed(*words, MELDAPP_HOME=home, MELDAPP_DATA=str(SHARED / "data"))
    found = pd.read_csv(io.BytesIO(out), index_col=["result", "parameter"]).loc["melded"].loc[link]
    expected = rows(case, SHARED, result).loc[link]
    error = abs((found - expected)[["mean", "sd"]].div(expected.sd, axis=0)).max(axis=None)
    assert error < MATCH, f"{case}, seed {seed}: {error:.2f} sd from the reference"
    return seconds * max(ESS / found.ess.min(), 1)


def by_jags(case, seed):
    return scaled(*jags_peer.run(case, CASES[case][1], seed))


def by_numpyro(case, seed):
    if case == "owls":
        return np.nan
    with tempfile.TemporaryDirectory() as folder:
        seconds, _ = timed(numpyro_peer.__name__, case, seed, out := Path(folder) / "draws.npy")
        # Compilation cannot be told apart from the draws, so a run that reaches the ESS is not scaled down.
        drawing = seconds * numpyro_peer.DRAWS / (numpyro_peer.DRAWS + numpyro_peer.WARM_UP)
        return max(scaled(seconds - drawing, drawing, np.load(out)), seconds)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--seeds", type=int, default=3)
    options, medians = parser.parse_args(), {}
    for case in options.cases:
        medians[case] = {}
        for name, run in (("meldapp", by_meldapp), ("JAGS", by_jags), ("NumPyro", by_numpyro)):
            seconds = [run(case, seed) for seed in range(1, options.seeds + 1)]
            print(case, name, np.round(seconds, 1), file=sys.stderr)
            medians[case][name] = np.median(seconds)
    table = pd.DataFrame(medians).T
    ratios = {f"{peer} / meldapp": table[peer] / table.meldapp for peer in ("JAGS", "NumPyro")}
    print(table.assign(**ratios).round(1).to_string())


if __name__ == "__main__":
    main()
