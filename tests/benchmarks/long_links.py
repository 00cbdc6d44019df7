"""Time and accuracy as a hierarchical link grows from 10 to 100 components.

python -m tests.benchmarks.long_links [--seed N]
"""

import argparse
import os
import tempfile
import time
from pathlib import Path

from tests.melding.generated.hierarchy import hierarchical
from tests.melding.generated.scoring import score

MOST_GROWTH = 15  # in time, for ten times the components


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    seed, passed = parser.parse_args().seed, True
    for rule, form in (("log", "non-centred"), ("linear", "centred")):
        seconds = {}
        for size in (10, 30, 100):
            case = hierarchical(seed, size, rule, form)
            with tempfile.TemporaryDirectory() as folder:
                os.environ["MELDAPP_HOME"], started = str(Path(folder) / "home"), time.perf_counter()
                result = score(case, Path(folder), seed)
            seconds[size] = time.perf_counter() - started
            passed &= result.trusted and result.right
            print(f"{rule}, {size} components: {seconds[size]:.0f} s; {result}", flush=True)
        print(f"{rule}: ten times the components take {seconds[100] / seconds[10]:.1f} times as long")
        passed &= seconds[100] <= MOST_GROWTH * seconds[10]
    raise SystemExit(not passed)


if __name__ == "__main__":
    main()
