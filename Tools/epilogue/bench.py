"""Measure the fork against stock.  The workloads are in Tools/bench."""

import hashlib
import os
import re
import shutil
import tempfile
from pathlib import Path

import build
import ratios
import venvs
from common import ROOT, BuildError, output_of, require, run, say
from config import Config

WORKLOADS = ROOT / "Tools" / "bench"
ROUNDS = 15
PARTS = ["statements", "applications", "scaling"]


def fastest(results: Path) -> dict[str, float]:
    """Return the best time of each benchmark in a pyperf file."""
    return {name: min(times)
            for name, times in ratios.workers(results).items()}


def race(pythons: dict[str, Path], suite: str, loops: int) -> None:
    """Run a pyperf suite on two interpreters in turn, and print the ratios."""
    with tempfile.TemporaryDirectory() as scratch:
        for number in range(ROUNDS):
            say(f"{suite}: round {number + 1} of {ROUNDS}")
            for side, python in pythons.items():
                # As a worker, pyperf runs the whole suite in one process.
                output_of([python, "-B", WORKLOADS / f"{suite}.py", "--worker",
                           f"--loops={loops}", "--warmups=1", "--values=4",
                           f"--append={scratch}/{side}.json"])
        other, fork = (fastest(Path(scratch, f"{side}.json"))
                       for side in pythons)
    other_loop, fork_loop = (times.pop("empty loop", 0.0)
                             for times in (other, fork))
    heads = "".join(f"{side + ' ns':>12}" for side in pythons)
    say(f"\n{'':40}{heads}{'ratio':>7}")
    for name in other:
        before, after = other[name] - other_loop, fork[name] - fork_loop
        say(f"{name:40}{before * 1e9:12,.1f}{after * 1e9:12,.1f}"
            f"{after / before:7.2f}")
    say("")


def contenders(config: Config, against: str, purpose: str) -> dict[str, Path]:
    if not against:
        return venvs.prepare_both(config, purpose)
    found = shutil.which(os.path.expanduser(against))
    if found is None:
        raise BuildError(f"AGAINST={against} is not a program. Name a Python "
                         f"interpreter.")
    other = Path(found).absolute()
    version = output_of([other, "-VV"]).strip()
    say(f"The other is {version}")
    name = hashlib.sha256(f"{other} {version}".encode()).hexdigest()[:8]
    return {"other": venvs.prepare_for(other, name, purpose),
            "fork": venvs.prepare(config, purpose)}


def compare(config: Config, against: str = "", only: str = "") -> None:
    parts = only.split() or PARTS
    if unknown := [part for part in parts if part not in PARTS]:
        raise BuildError(f"{unknown[0]!r} is not a part of the benchmark, "
                         f"which has: {', '.join(PARTS)}.")
    if "statements" in parts:
        race(contenders(config, against, "bench"), "statements", 10_000)
    if "applications" in parts:
        race(contenders(config, against, "applications"), "applications", 300)
    if "scaling" in parts:
        run([build.build(config), WORKLOADS / "scaling.py"],
            "The scaling benchmark")


def count_instructions(python: Path, *arguments: str | Path) -> int:
    output_of([python, "-I", *arguments])  # Fill __pycache__ first.
    with tempfile.TemporaryDirectory() as scratch:
        output_of(["valgrind", "--tool=callgrind", "--trace-children=yes",
                   f"--callgrind-out-file={scratch}/out", python, "-s",
                   *arguments], PYTHONHASHSEED="0")
        [total] = re.findall(r"^totals: (\d+)",
                             Path(scratch, "out").read_text(), re.M)
    return int(total)


def peak_memory(python: Path, library: Path) -> int:
    """Return the least of several peaks; the first run fills __pycache__."""
    return min(int(output_of([python, "-I", WORKLOADS / "instructions.py",
                              "memory", library])) for _ in range(6))


def instructions(config: Config) -> None:
    require("valgrind", "valgrind")
    pythons = [build.build(config, stock=True), build.build(config)]
    script, library = WORKLOADS / "instructions.py", config.upstream / "Lib"
    say(f"{'':12}{'stock':>16}{'fork':>16}{'ratio':>8}")
    workloads: dict[str, list[str | Path]] = {"start-up": ["-c", "pass"]}
    for name in ("classes", "compile", "no-with", "tasks", "safe-tasks",
                 "exit-three", "exit-one", "leave"):
        workloads[name] = [script, name, library]
    for name, arguments in workloads.items():
        stock, fork = (count_instructions(python, *arguments)
                       for python in pythons)
        say(f"{name:12}{stock:16,}{fork:16,}{fork / stock:8.4f}")
    stock, fork = (peak_memory(python, library) for python in pythons)
    say(f"{'memory, KiB':12}{stock:16,}{fork:16,}{fork / stock:8.4f}")
