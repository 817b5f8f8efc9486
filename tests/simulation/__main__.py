"""Whole businesses, run on the real product through seeded faults and checked against a model.

python -m tests.simulation 10000
python -m tests.simulation --replay 42 --shrink
"""

import argparse
import gc
import os
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from tests.simulation.generator import FEATURES, KINDS, generate
from tests.simulation.schedule import play
from tests.simulation.shrinking import shrink
from tests.simulation.story import told


def features(text):
    names = {feature for name in text.split(",") for feature in KINDS.get(name, [name])}
    if unknown := names - set(FEATURES):
        known = ", ".join([*KINDS, *FEATURES])
        raise argparse.ArgumentTypeError(f"{', '.join(sorted(unknown))} is not among {known}")
    return names


def warm_up():
    """So that the collector does not walk Stripe's SDK again and again."""
    play(generate(0))
    gc.freeze()
    gc.set_threshold(50_000)


def outcome(allowed, seed):
    seen, began = Counter(), time.process_time()
    problem = play(generate(seed, allowed), seen)
    return problem, seen, time.process_time() - began


def replay(args, allowed):
    story = generate(args.replay, allowed)
    if args.shrink and play(story):
        story = shrink(story)
    print(told(story), end="\n\n")
    problem = play(story, log=print if args.verbose else lambda _: None)
    print(problem or "It passes.")
    return bool(problem)


def run_many(args, allowed):
    seeds = range(args.first, args.first + args.schedules)
    failures, seen, seconds = Counter(), Counter(), 0
    with ProcessPoolExecutor(args.jobs, initializer=warm_up) as pool:
        outcomes = pool.map(partial(outcome, allowed), seeds, chunksize=10)
        for done, (problem, counts, took) in enumerate(outcomes, 1):
            seen, seconds = seen + counts, seconds + took
            if problem:
                failures[problem.partition(":")[0]] += 1
                print(f"seed {seeds[done - 1]}: {problem.splitlines()[0][:400]}", flush=True)
            if done % 500 == 0:
                print(f"{done:,} schedules", flush=True)
    if args.verbose:
        print("\n".join(f"{times:8,} {name}" for name, times in sorted(seen.items())))
    print(
        f"{len(seeds) - failures.total():,} passed and {failures.total():,} failed, "
        f"with {seconds / max(len(seeds), 1):.2f} s of CPU each."
    )
    for check, times in failures.most_common():
        print(f"{times:8,} {check}")
    return bool(failures)


def main():
    parser = argparse.ArgumentParser(
        "python -m tests.simulation", description=__doc__.split("\n")[0]
    )
    what = parser.add_mutually_exclusive_group(required=True)
    what.add_argument("schedules", type=int, nargs="?", help="how many to run")
    what.add_argument("--replay", type=int, metavar="SEED", help="print one story, and play it")
    parser.add_argument("--from", dest="first", type=int, default=0, metavar="SEED")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    kinds = "; ".join(f"{kind}: {', '.join(names)}" for kind, names in KINDS.items())
    parser.add_argument("--only", type=features, default=set(FEATURES), help=f"features ({kinds})")
    parser.add_argument("--without", type=features, default=set(), help="features to leave out")
    parser.add_argument("--shrink", action="store_true", help="shorten a story that fails")
    parser.add_argument("--verbose", action="store_true", help="show what was done and checked")
    args = parser.parse_args()
    if not (allowed := args.only - args.without):
        parser.error("no feature is left")
    return (run_many if args.replay is None else replay)(args, allowed)


if __name__ == "__main__":
    raise SystemExit(main())
