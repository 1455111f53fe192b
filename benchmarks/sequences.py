"""`python -m benchmarks.sequences`: whether a disturbed study always ends as a fresh one does."""

import argparse
import shutil
import sys
import tempfile

from tests.support.sequences import Sequence


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sequences", type=int, default=100, help="how many seeds")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--steps", type=int, default=2, help="calls of Snakemake in each")
    options = parser.parse_args()
    failed = 0
    with tempfile.TemporaryDirectory() as scratch:
        for seed in range(options.first, options.first + options.sequences):
            sequence = Sequence(seed, scratch)
            try:
                sequence.run(options.steps)
                print(f"seed {seed}: {', '.join(sequence.history)}", flush=True)
            except AssertionError as error:
                failed += 1
                print(f"FAILED seed {seed}: {error}", flush=True)
            shutil.rmtree(sequence.study, ignore_errors=True)
    print(f"{options.sequences - failed} of {options.sequences} ended as a fresh directory does.")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
