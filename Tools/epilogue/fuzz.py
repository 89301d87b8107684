"""Run generated programs under the sanitizers and on stock, and compare."""

import random
import time

import build
import matrix
from common import ROOT, BuildError, output_of, say
from config import Config

SCRIPT = ROOT / "Lib" / "test" / "test_epilogue" / "hazards.py"
BATCH = 200
OPTIONS = [[], ["--watched"], ["--at-exit"], ["--at-exit", "--watched"],
           ["--skips", "--watched"], ["--skips", "--at-exit"]]


def run(config: Config, minutes: str, seed: str = "") -> None:
    if not minutes.isdigit() or not (seed or "0").isdigit():
        raise BuildError("MINUTES and SEED must be whole numbers.")
    stock = build.build(config, stock=True)
    fork = build.build(matrix.prepare(config, "sanitizers"))
    first = start = int(seed) if seed else random.randrange(10**9)
    deadline = time.monotonic() + int(minutes) * 60
    while start == first or time.monotonic() < deadline:
        for options in OPTIONS:
            arguments = [str(SCRIPT), str(start), str(BATCH), *options]
            ours, theirs = (
                sorted(output_of([python, *arguments],
                                 UBSAN_OPTIONS="halt_on_error=1").splitlines())
                # Stock cannot skip, so there only a crash can show.
                for python in (fork, fork if "--skips" in options else stock))
            if ours != theirs:
                raise BuildError(f"the fork and stock differ on "
                                 f"{' '.join(arguments)}")
        start += BATCH
    say(f"{start - first:,} programs from seed {first}, each in "
        f"{len(OPTIONS)} ways: no crash and no difference")
