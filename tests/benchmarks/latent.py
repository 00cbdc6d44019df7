"""Models with hidden states: seconds from cold to an ESS of 1,000 beside JAGS, and at ten times the units.

python -m tests.benchmarks.latent [--seeds N] [--no-jags] [CASE ...]

meldapp runs in full, and its answer is checked. JAGS runs a chain on each of two cores from the initial
values that it needs, and its time for draws is scaled to that ESS. CPU seconds suit a busy machine.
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

from meldapp.bugs.compiler.model import Model
from meldapp.bugs.evaluation.simulate import Simulator
from meldapp.formats import read_data, read_draws
from tests.benchmarks.jags_peer import dumped
from tests.conftest import SHARED

CASES = SHARED / "cases" / "latent"
ESS, MATCH = 1_000, 0.15
ADAPTATION = 1_000
# The name of the number of units, and enough iterations of JAGS for an ESS of a few hundred
UNITS = {
    "abundance": ("plots", 15_000),
    "exposure": ("people", 5_000),
    "occupancy": ("sites", 3_000),
    "survival": ("birds", 3_000),
    "two-sites": ("birds", 6_000),
}


def measured(commands, folder, **options):
    """Runs them side by side. Wall seconds, the CPU seconds of the longest, and the peak memory in MB."""
    started = time.perf_counter()
    running = [subprocess.Popen(command, cwd=folder, **options) for command in commands]
    ends = [os.wait4(process.pid, 0) for process in running]
    assert not any(status for _, status, _ in ends), commands
    cpu = max(use.ru_utime + use.ru_stime for *_, use in ends)
    return np.array([time.perf_counter() - started, cpu, max(use.ru_maxrss for *_, use in ends) / 2**10])


def by_meldapp(model, data, expected, seed, tolerance=MATCH):
    with tempfile.TemporaryDirectory() as home, tempfile.TemporaryFile("w+") as out:
        command = [sys.executable, "-m", "meldapp.cli", "fit", model, data, "--csv", "--seed", str(seed)]
        costs = measured([command], None, stdout=out, stderr=out, env=os.environ | {"MELDAPP_HOME": home})
        out.seek(0)
        lines = out.readlines()
    assert any(line.startswith("fit: Reliable") for line in lines), lines
    table = "".join(line for line in lines if line.startswith(("result,", "fit,")))
    found = pd.read_csv(io.StringIO(table), index_col="parameter").loc[expected.index]
    error = abs((found["mean"] - expected["mean"]) / expected.sd).max()
    assert error < tolerance, f"{model}, seed {seed}: {error:.2f} sd from the reference"
    assert found.ess.min() >= ESS
    return costs


def by_jags(case, names, iterations, seed):
    with tempfile.TemporaryDirectory() as folder:
        for chain in (1, 2):
            rng = f'".RNG.name" <- "base::Mersenne-Twister"\n".RNG.seed" <- {2 * seed + chain}\n'
            (Path(folder) / f"{chain}.R").write_text((case / "jags-inits.R").read_text() + rng)
            script = [f'model in "{case}/model.bug"', f'data in "{case}/data.R"', "compile"]
            script += [f'parameters in "{chain}.R"', "initialize", f"update {ADAPTATION}"]
            script += [*(f"monitor {name}" for name in names), f"update {iterations}"]
            (Path(folder) / f"{chain}.cmd").write_text("\n".join([*script, f'coda *, stem("c{chain}")', ""]))
        costs = measured([["jags", "1.cmd"], ["jags", "2.cmd"]], folder, stdout=subprocess.DEVNULL)
        files = [[(p.name, p.read_bytes()) for p in Path(folder).glob(f"c{k}*.txt")] for k in (1, 2)]
    chains = [read_draws(each).columns for each in files]
    draws = np.array([np.column_stack([columns[name].ravel() for name in names]) for columns in chains])
    ess = array_stats.ess(draws, chain_axis=0, draw_axis=1, method="mean").min()
    return costs[:2] * (ADAPTATION + iterations * ESS / ess) / (ADAPTATION + iterations)


def tenfold(case, units, truth):
    """Data for ten times the units, with new covariates and observations, so that no history is a copy."""
    rng, data = np.random.default_rng(0), dict(read_data("data.R", (case / "data.R").read_bytes()).arrays)
    count = int(data[units].item())
    for name, values in data.items():
        if values.shape[:1] == (count,):
            data[name] = np.concatenate([values] * 10)
            if np.nanmax(values % 1) > 0:
                data[name] = rng.standard_normal(data[name].shape).round(2)
    data[units] = 10 * data[units]
    model = Model.from_text("model.bug", (case / "model.bug").read_text(), data)
    given, seen = np.concatenate([model.find(name) for name in truth.index]), np.flatnonzero(model.observed)
    values = model.values.copy()
    values[seen] = Simulator(model, seen, given=given).sample(rng, 1, truth.to_numpy()[None])[0]
    observed = {name: model.elements.variables[name] for name in model.elements.array_names(seen)}
    return dumped(data | {name: values[v.span].reshape(v.shape) for name, v in observed.items()})


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(UNITS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--no-jags", action="store_true")
    options, rows = parser.parse_args(), {}
    for name in options.cases:
        case, (units, iterations), seeds = CASES / f"latent-{name}", UNITS[name], range(options.seeds)
        model, expected = case / "model.bug", pd.read_csv(case / "expected.csv", index_col="parameter")
        ours = np.median([by_meldapp(model, case / "data.R", expected, seed) for seed in seeds], axis=0)
        row = rows[name] = {"wall": ours[0], "CPU": ours[1], "MB": ours[2]}
        with tempfile.TemporaryDirectory() as folder:
            (data := Path(folder) / "data.R").write_text(tenfold(case, units, expected["mean"]))
            # Its posterior sd is a third of the reference's, so this allows 4.5 of its own.
            growth = by_meldapp(model, data, expected, 0, tolerance=1.5) / ours
        row |= {"×10 wall": growth[0], "×10 CPU": growth[1], "×10 memory": growth[2]}
        if not options.no_jags:
            wall, cpu = by_jags(case, expected.index, iterations, 1)  # its time hardly depends on the seed
            row |= {"JAGS wall": wall, "JAGS CPU a core": cpu}
            row |= {"speed-up": wall / ours[0], "by CPU": cpu / ours[1]}
        print(name, {key: round(float(value), 1) for key, value in row.items()}, file=sys.stderr)
    table = pd.DataFrame(rows).T
    print(pd.concat([table, table.median().to_frame("median").T]).round(1).to_string())


if __name__ == "__main__":
    main()
