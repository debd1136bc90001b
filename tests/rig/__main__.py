"""Plays seeds on the installed vLLM, and says which fail.

python -m tests.rig 0-1999
"""

import argparse
import logging
import multiprocessing
import os
import sys
import traceback
from collections import Counter

if sys.flags.hash_randomization:
    # vLLM goes through sets of strings, so a seed replays only if their hashes are the same.
    os.execve(sys.executable, sys.orig_argv, os.environ | {"PYTHONHASHSEED": "0"})

from tests.rig.play import play, shortfalls


def seeds_in(text):
    first, _, last = text.partition("-")
    return range(int(first), int(last or first) + 1)


def attempt(seed):
    try:
        return play(seed)
    except Exception as error:  # noqa: BLE001 - each is a finding
        where = traceback.extract_tb(error.__traceback__)[-1]
        cause = f"{error!r:.200} at {os.path.basename(where.filename)}:{where.lineno}"
        print(f"{cause}\n    replay it with: python -m tests.rig {seed}", flush=True)
        return Counter(failed=1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", type=seeds_in, help="one seed, or a range such as 0-99")
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    if len(arguments.seeds) == 1:
        counts = play(arguments.seeds[0])
    else:
        with multiprocessing.get_context("fork").Pool(arguments.jobs) as pool:
            counts = sum(pool.imap_unordered(attempt, arguments.seeds), Counter())
    print(dict(counts))
    print(*(found := shortfalls(counts) if len(arguments.seeds) >= 100 else []), sep="\n")
    return bool(counts["failed"] or found)


if __name__ == "__main__":
    sys.exit(main())
