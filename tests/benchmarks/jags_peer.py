"""JAGS on the reference models and the real data, with one chain on each core."""

import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from meldapp.formats import read_draws
from tests.conftest import SHARED

ADAPTATION = 2_000
# Of the worst link component. A short run overstates so low a figure. The first two are from the reference's
# long runs, and that of owls is ArviZ's ESS of the mean of juvenile_logit over 2 × 40,000 iterations.
ESS_PER_ITERATION = {"h1n1": 0.98e-3, "lapwing": 3.8e-3, "owls": 29e-3}
# Those only have their iterations timed. hiv needs enough of them to show its ESS.
ITERATIONS = {"hiv": 10_000, "h1n1": 4_000, "lapwing": 10_000, "owls": 2_000}


def table(name):
    return pd.read_csv(SHARED / "data" / f"{name}.csv")


def hiv():
    studies = table("hiv/studies")
    return "hiv_joint", {"events": studies.events, "trials": studies.trials, "ones": [1, 1, 1]}, {}


def h1n1():
    """Stage one alone: JAGS cannot go on to meld."""
    weekly = table("h1n1/weekly")
    data = {name: weekly[[f"{name}_children", f"{name}_adults"]] for name in ("icu", "positive", "tested")}
    walk = np.column_stack([[np.nan] * 2, np.repeat([[1], [3]], 77, axis=1)])
    starts = {"first_rate": [3, 20], "log_rate": walk, "walk_sd": [0.3, 0.3]}
    return "icu", data | {"day": weekly.day, "week_of": np.maximum(np.arange(78) // 7, 1)}, starts


def lapwing():
    annual, rings = table("lapwing/annual"), table("lapwing/recoveries").to_numpy()[:, 1:]
    years = np.arange(36)
    data = {"frost": annual.frost_days_std, "census": annual.census_index, "link_precision": 0.01}
    data |= {"time": (years - years.mean()) / years.std(ddof=1), "recovered": rings, "ringed": rings.sum(1)}
    starts = {"alpha_c": 0.5, "alpha_a": 1.5, "alpha_recovery": -4.5, "alpha_productivity": -1}
    starts |= {"start_immature": 400, "start_breeding": 1_000, "census_precision": 1e-4}
    starts |= {"immature": np.where(years < 2, np.nan, 400), "breeding": annual.census_index.round()}
    return "lapwing_joint", data, starts


def owls():
    annual, releases = (
        table("owls/annual"),
        table("owls/recaptures").iloc[:, 3:].to_numpy().reshape(2, 2, 25, 26),
    )
    data = {"marray": releases, "released": releases.sum(-1), "count": annual["count"], "flat": np.ones(50)}
    data |= {"females": annual.breeding_females[:25], "offspring": annual.offspring[:25]}
    return "owls_joint", data, dict.fromkeys(("recruits", "survivors", "immigrants"), np.full(26, 4))


def dumped(values):
    lines = []
    for name, value in values.items():
        array = np.asarray(value, dtype=float)
        text = f"c({', '.join(map(str, array.ravel('F'))).replace('nan', 'NA')})"
        lines.append(f"{name} <- {f'structure({text}, .Dim = c{array.shape})' if array.ndim > 1 else text}")
    return "\n".join(lines) + "\n"


def run(case, link, seed):
    """Seconds before the draws, seconds for them, and the draws by (chain, draw, component)."""
    model, data, starts = globals()[case]()
    count, thin = ITERATIONS[case], 10
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "data.R").write_text(dumped(data))
        for chain in (1, 2):
            rng = f'".RNG.name" <- "base::Mersenne-Twister"\n".RNG.seed" <- {2 * seed + chain}\n'
            (Path(folder) / f"{chain}.R").write_text(dumped(starts) + rng)
            script = [f'model in "{SHARED}/reference/{model}.bug"', "data in data.R", "compile"]
            script += [f'parameters in "{chain}.R"', "initialize", f"adapt {ADAPTATION}"]
            script += [*(f"monitor {name}, thin({thin})" for name in link), f"update {count}"]
            (Path(folder) / f"{chain}.cmd").write_text("\n".join([*script, f'coda *, stem("c{chain}")', ""]))
        started = time.perf_counter()
        chains = [
            subprocess.Popen(["jags", f"{k}.cmd"], cwd=folder, stdout=subprocess.DEVNULL) for k in (1, 2)
        ]
        assert not any(chain.wait() for chain in chains)
        seconds, draws = time.perf_counter() - started, []
        for chain in (1, 2):
            columns = read_draws(
                [(p.name, p.read_bytes()) for p in Path(folder).glob(f"c{chain}*.txt")]
            ).columns
            draws.append(np.column_stack([columns[name].ravel() for name in link]))
    before = seconds * ADAPTATION / (ADAPTATION + count)
    return before, seconds - before, np.array(draws)
