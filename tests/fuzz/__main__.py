"""The long run: ``python -m tests.fuzz --programs 100000``. Program N is the same in every run."""

import argparse
import gc
import signal
import sys
import time
import traceback
from collections import Counter
from functools import partial

from tests.fuzz.programs import IMPORTS, TOPICS, numbered_program
from tests.fuzz.properties import Trial, check


def run(seeds, topic=None, thorough=False):
    counts, start = Counter(), time.process_time()
    for done, seed in enumerate(seeds, 1):
        try:
            program = numbered_program(seed, topic)
            outcome = check(program, Trial.check_all if thorough else partial(Trial.take_turn, turn=seed))
        except KeyboardInterrupt:
            break
        except Exception as error:
            outcome = Counter(["failed"])
            reason = error if isinstance(error, AssertionError) else traceback.format_exc(limit=-3)
            report(seed, f"FAILED: {reason}", program)
        if (verdict := next(iter(outcome))).startswith("refused"):
            report(seed, verdict, program)
        counts += outcome
        counts["programs"] = done
        if done == 100:
            gc.freeze()  # the libraries are loaded by now, and searching them for garbage is slow
        if done % 1000 == 0:
            each = 1000 * (time.process_time() - start) / done
            print(f"{done} programs, {counts['failed']} failed, {each:.1f} ms of CPU each", flush=True)
    return counts


def report(seed, verdict, program):
    print(f"\n# Seed {seed} {verdict}{repr(program).removeprefix(IMPORTS)}", flush=True)


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.fuzz", description="Check sparsetrace on random programs.")
    parser.add_argument("--programs", type=int, default=1000, help="how many to check")
    parser.add_argument("--start", type=int, default=0, help="the seed of the first")
    parser.add_argument("--seeds", type=int, nargs="+", help="check just these")
    parser.add_argument("--topic", choices=TOPICS, help="a section of the grammar that every program is to use")
    parser.add_argument("--thorough", action="store_true", help="make every check on every program")
    options = parser.parse_args()
    seeds = options.seeds or range(options.start, options.start + options.programs)
    print(f"# Every program starts with:\n{IMPORTS}")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # a run that is cut short still gives its summary
    counts = run(seeds, options.topic, options.thorough)
    done, failed = counts.pop("programs", 0), counts.pop("failed", 0)
    print(f"\n{done:8} programs, in {time.process_time():.0f} s of CPU\n{failed:8} failed")
    for what, count in sorted(counts.items()):
        print(f"{count:8} {what}")
    # A run that checks few of its programs proves nothing.
    return 1 if failed or counts["checked"] < 0.98 * len(seeds) else 0


if __name__ == "__main__":
    sys.exit(main())
