"""Send one signal at a random instant to real libraries, and count leaks.

The exit status is 1 if graceful mode leaks, loses an interrupt or commits a
part of an import.
"""

import argparse
import contextlib
import json
import logging
import random
import signal
import subprocess
import sys
import threading
import time
import warnings
from collections.abc import Callable
from typing import Any

import servers
import stops
from library_uses import USES, Ports

# The application's code round each use.
SHAPES = {
    "loop": "while not done():\n  for _ in range(3):\n   use()",
    "locked": "with threading.Condition():\n  while not done():\n   use()",
    "straight": "use()\n " * 300,
}
LOST_AFTER = 1.0
STUCK_AFTER = 2.0  # A lock that leaks can hang the library; then signal again.


def storm(name: str, shape: str, trials: int,
          ports: Ports) -> tuple[int, int, float]:
    """Return the leaks, the interrupts lost, and the delay's percentile."""
    def handler(signum: int, frame: object) -> None:
        arrivals.append(time.perf_counter())
        raise KeyboardInterrupt

    def done() -> bool:
        return time.perf_counter() > start + LOST_AFTER

    def interrupt(use: Callable[[], object], delay: float) -> float | None:
        try:
            signal.setitimer(signal.ITIMER_REAL, delay, STUCK_AFTER)
            namespace["application"](use, done)
            while not done():
                time.sleep(0.001)
        except KeyboardInterrupt:
            return time.perf_counter() - arrivals[0]
        except Exception:  # The library turned it into an error of its own.
            pass
        return None

    namespace: dict[str, Any] = {"threading": threading}
    exec(f"def application(use, done):\n {SHAPES[shape]}", namespace)
    signal.signal(signal.SIGALRM, handler)
    results: list[float | None] = []
    arrivals: list[float] = []
    leaks = 0
    while len(results) < trials:
        with (contextlib.suppress(KeyboardInterrupt),
              contextlib.ExitStack() as stack):
            signal.setitimer(signal.ITIMER_REAL, STUCK_AFTER, STUCK_AFTER)
            use, leaked = USES[name](ports, stack)
            while len(results) < trials:
                use()  # Reconnect, if the last interrupt closed a connection.
                start = time.perf_counter()
                use()
                length = time.perf_counter() - start
                arrivals.clear()
                delay = random.uniform(1e-5, 3 * length)
                results.append(interrupt(use, delay))
                leaks += 1  # Unless the check gets to its end.
                if len(arrivals) > 1 or leaked():
                    break
                leaks -= 1
    signal.setitimer(signal.ITIMER_REAL, 0)
    delays = [result for result in results if result is not None]
    return leaks, trials - len(delays), servers.percentile_99(delays)


def measure(command: list[str], *job: object) -> tuple[str, bool]:
    """Return a cell of the table, and whether it shows a fault."""
    leaks, lost, delay = json.loads(subprocess.check_output(
        [*command, __file__, f"--worker={json.dumps(job)}"]))
    return f"{leaks:9,}{lost:5,}{delay * 1e3:7.1f}", bool(leaks or lost)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=2000)
    parser.add_argument("--stock", metavar="PYTHON", default=sys.executable,
                        help="compare with this (default: the modes off)")
    parser.add_argument("--only", choices=USES, nargs="+", default=USES)
    parser.add_argument("--worker", type=json.loads, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.worker:
        warnings.simplefilter("ignore")
        logging.disable()
        sys.unraisablehook = lambda details: None  # Counted as lost.
        print(json.dumps(storm(*args.worker)))
        return 0
    commands = {"stock": [args.stock],
                "safe_interrupts": [sys.executable, "-X", "safe_interrupts"],
                "graceful": [sys.executable, "-X", "graceful"]}
    print(f"{f'In {args.trials:,} trials':26}",
          *(f"{name:>21}" for name in commands), sep="")
    print(" " * 26 + f"{'leaks':>9}{'lost':>5}{'p99 ms':>7}" * len(commands))
    has_failed = False
    with servers.all_three() as ports:
        for name in args.only:
            for shape in SHAPES:
                cells = [measure(command, name, shape, args.trials, ports)
                         for command in commands.values()]
                print(f"{name:17}{shape:9}", *(text for text, _ in cells),
                      sep="", flush=True)
                has_failed |= cells[-1][1]
    if args.only is USES:
        trials = max(args.trials // 40, 1)
        summary = stops.rehearse("pipeline", "INT", "group", trials, "")
        off, graceful = (summary[side]["failed_checks"]
                         for side in ("off", "graceful"))
        print(f"\nPartial commits in {trials} Ctrl-Cs to a pipeline: "
              f"{off} with the modes off, {graceful} in graceful mode")
        has_failed |= graceful > 0
    return has_failed


if __name__ == "__main__":
    sys.exit(main())
