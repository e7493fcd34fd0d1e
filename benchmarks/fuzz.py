"""Mutants of valid files through each parser. It exits with 1 if any gives more than a reading or a short refusal.

python -m benchmarks.fuzz [--inputs 100000] [PARSER ...]
python -m benchmarks.fuzz PARSER --save NUMBER > input
"""

import argparse
import logging
import math
import sys
import time

from tests.support.fuzz_targets import TARGETS
from tests.support.fuzzing import fuzz, mutant


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parsers", nargs="*", metavar="PARSER", help=f"Any of: {', '.join(TARGETS)}.")
    parser.add_argument("--inputs", type=int, default=100_000, help="In all. Slow parsers get a smaller share.")
    parser.add_argument("--save", type=int, metavar="NUMBER", help="Write this input of the first parser, and stop.")
    arguments = parser.parse_args()
    names = arguments.parsers or list(TARGETS)
    if arguments.save is not None:
        target = TARGETS[names[0]]
        sys.stdout.buffer.write(mutant(target, target.files(), arguments.save))
        return 0
    each = arguments.inputs / sum(TARGETS[name].share for name in names)
    logging.disable(logging.WARNING)
    failures = []
    print("| Parser | Read | Refused | Failed | CPU seconds |\n|---|---|---|---|---|")
    for name in names:
        start = time.process_time()
        findings = fuzz(TARGETS[name], range(math.ceil(each * TARGETS[name].share)))
        counts = " | ".join(f"{findings.counts[result]:,}" for result in ("read", "refused", "failed"))
        print(f"| {name} | {counts} | {time.process_time() - start:.0f} |", flush=True)
        failures += [f"{name}, input {number}: {failure}" for failure, number in findings.failures.items()]
    print("\n".join(failures))
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
