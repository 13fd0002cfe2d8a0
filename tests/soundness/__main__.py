"""Check many seeds, or show one: ``python -m soundness 100000 --first 0``, or ``python -m soundness --show 17``."""

import argparse
import itertools
import sys
import time
import traceback
from collections import Counter

import pandas as pd

from soundness import claims


def run(seeds, count):
    """Until `count` problems have been answered. One that is refused does not count."""
    tally = Counter()
    for seed in seeds:
        began = time.process_time()
        try:
            tally[status := claims.check(seed)] += 1
        except Exception as error:
            tally[status := "FAULT"] += 1
            place = traceback.extract_tb(error.__traceback__)[-1]
            where = "" if place.name == "check" else f"{type(error).__name__} in {place.filename}:{place.lineno}: "
            print(f"seed {seed}: {where}{error}", flush=True)
        if (seconds := time.process_time() - began) > 5:
            print(f"seed {seed} took {seconds:.0f} s", flush=True)
        done = tally.total() - tally["refused"]
        if status != "refused" and (done % 200 == 0 or done == count):
            print(f"{done:,} answered by seed {seed}, in {time.process_time():.0f} s: {dict(tally)}", flush=True)
        if done == count:
            break
    return tally["FAULT"] > 0


def show(seed):
    case, _, settings = claims.posed(seed)
    print(pd.DataFrame(case.rows).to_csv(index=False), case, settings, "dynamics" * bool(case.dynamics), sep="\n")
    print(claims.solved(case, settings, seed))
    return run([seed], None)


parser = argparse.ArgumentParser(prog="soundness", description=__doc__)
parser.add_argument("count", type=int, nargs="?", default=100_000)
parser.add_argument("--first", type=int, default=0, help="the first seed")
parser.add_argument("--show", type=int, nargs="+", metavar="SEED", help="print these problems and their solutions")
options = parser.parse_args()
sys.exit(max(map(show, options.show)) if options.show else run(itertools.count(options.first), options.count))
