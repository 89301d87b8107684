"""Interrupt each way of using a lock at a random instant, and count leaks.

The exit status is 1 if, with safe interrupts on, a lock is left held or an
interrupt does not arrive exactly once.
"""

import argparse
import json
import random
import runpy
import signal
import subprocess
import sys
import warnings
from collections.abc import Callable
from pathlib import Path

Idiom = Callable[[], tuple[Callable[[], object], Callable[[], bool]]]

ROOT = Path(__file__).resolve().parents[2]
IDIOMS: dict[str, Idiom] = runpy.run_path(
    str(ROOT / "Lib/test/test_epilogue/idioms.py"))["IDIOMS"]
# The unprotected side needs fewer trials to make its point.
MOST_UNPROTECTED_TRIALS = 10_000


class Interrupt(BaseException):
    pass


def storm(idiom: Idiom, trials: int) -> tuple[int, int]:
    """Return the number of leaks, and of interrupts lost or repeated."""
    raised = 0

    def handler(signum: int, frame: object) -> None:
        nonlocal raised
        raised += 1
        raise Interrupt

    def until_interrupted() -> None:
        signal.setitimer(signal.ITIMER_REAL, random.uniform(5e-6, 30e-6))
        while not raised:
            use()

    signal.signal(signal.SIGALRM, handler)
    leaks = misdelivered = 0
    for _ in range(trials):
        raised = arrived = 0
        use, is_taken = idiom()
        try:
            until_interrupted()
        except Interrupt:
            # A repeat would be raised at this call, and end the storm.
            leaks += is_taken()
            arrived = 1
        misdelivered += (raised, arrived) != (1, 1)
    return leaks, misdelivered


def work(trials: int) -> None:
    warnings.simplefilter("ignore")  # Coroutines that never got to start.
    sys.unraisablehook = lambda details: None  # Counted as lost.
    for idiom in IDIOMS.values():
        print(json.dumps(storm(idiom, trials)), flush=True)


def start(command: list[str], trials: int) -> "subprocess.Popen[str]":
    return subprocess.Popen(
        [*command, "-E", __file__, "--worker", f"--trials={trials}"],
        stdout=subprocess.PIPE, text=True)


def compare(stock: str | None, trials: int) -> bool:
    fewer = min(trials, MOST_UNPROTECTED_TRIALS)
    print(f"{'Locks left held by one signal':34}"
          f"{'stock' if stock else 'mode off':>10}{'safe_interrupts':>24}"
          f"{'lost or repeated':>18}")
    results = []
    with (start([stock or sys.executable], fewer) as plain,
          start([sys.executable, "-X", "safe_interrupts"], trials) as safe):
        assert plain.stdout and safe.stdout
        for label, left, right in zip(IDIOMS, plain.stdout, safe.stdout,
                                      strict=True):
            leaks, misdelivered = json.loads(right)
            results += [leaks, misdelivered]
            print(f"{label:34}{json.loads(left)[0] / fewer:10.1%}"
                  f"{f'{leaks:,} of {trials:,}':>24}{misdelivered:18,}",
                  flush=True)
    return not any(results)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=3000)
    parser.add_argument("--stock", metavar="PYTHON",
                        help="compare with this (default: the mode off)")
    parser.add_argument("--worker", action="store_true",
                        help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.trials < 1:
        parser.error("--trials must be at least 1")
    if args.worker:
        work(args.trials)
        return 0
    return 0 if compare(args.stock, args.trials) else 1


if __name__ == "__main__":
    sys.exit(main())
