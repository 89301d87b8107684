"""Run generated programs on the builds that check themselves.

Some are compared with stock, and the others interrupted at every instruction.
"""

import random
import time
from pathlib import Path

import build
import matrix
from common import ROOT, BuildError, output_of, say
from config import Config

SCRIPTS = ROOT / "Lib" / "test" / "test_epilogue"
BUILDS = ["debug", "sanitizers"]
BATCH = 100
# A program is interrupted some hundreds of times, so there are fewer of those.
INTERRUPTED = 10
COMPARED = ["hazards.py", "hazards.py --watched", "hazards.py --at-exit",
            "hazards.py --at-exit --watched", "hazards.py --skips --watched",
            "hazards.py --skips --at-exit", "observers.py"]


def lines(python: Path, command: str, first: int, count: int) -> list[str]:
    script, *options = command.split()
    return sorted(output_of(
        [python, SCRIPTS / script, str(first), str(count), *options],
        UBSAN_OPTIONS="halt_on_error=1").splitlines())


def run_batch(fork: Path, stock: Path, first: int) -> None:
    lines(fork, "signal_programs.py", first, INTERRUPTED)
    for command in COMPARED:
        # Stock cannot skip, so there only a crash can show.
        other = fork if "--skips" in command else stock
        if lines(fork, command, first, BATCH) != lines(other, command, first,
                                                       BATCH):
            raise BuildError(f"{fork} and stock differ on {command}, in the "
                             f"{BATCH} programs from seed {first}")


def run(config: Config, minutes: str, seed: str = "", only: str = "") -> None:
    if not minutes.isdigit() or not (seed or "0").isdigit():
        raise BuildError("MINUTES and SEED must be whole numbers.")
    if not {*only.split()} <= {*BUILDS}:
        raise BuildError(f"ONLY must be one of: {', '.join(BUILDS)}.")
    stock = build.build(config, stock=True)
    forks = [build.build(matrix.prepare(config, name))
             for name in only.split() or BUILDS]
    first = int(seed) if seed else random.randrange(10**9)
    deadline = time.monotonic() + int(minutes) * 60
    batches = 0
    while not batches or time.monotonic() < deadline:
        for fork in forks:
            run_batch(fork, stock, first + batches * BATCH)
        batches += 1
    say(f"From seed {first}, on each build: {batches * BATCH:,} programs in "
        f"{len(COMPARED)} ways, and {batches * INTERRUPTED:,} interrupted at "
        f"every instruction. No crash, no difference and no breach.")
