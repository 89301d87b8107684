"""Run pyperformance's benchmarks on two interpreters, worker by worker."""

import dataclasses
import json
import shutil
import statistics
from pathlib import Path

import bench
import expected
import ratios
import venvs
from common import BUILD, ROOT, BuildError, output_of, say, show
from config import Config

ROUNDS = 10
# How far an interpreter may be from itself on a machine that can tell.
TOLERANCE = 0.03
DEFAULT_BENCHMARKS = ("chaos,coroutines,deltablue,float,generators,go,hexiom,"
                      "json_dumps,nqueens,raytrace,richards,spectral_norm")
LIST = """
import json, sys
from pyperformance import _manifest, cli
chosen = cli._select_benchmarks(sys.argv[1], _manifest.load_manifest(None))
print(json.dumps([[b.name, [b.runscript, *b.extra_opts],
                   b.requirements_lockfile] for b in chosen]))
"""


@dataclasses.dataclass(frozen=True)
class Benchmark:
    name: str
    command: list[str]
    requirements: str


def select(config: Config, selection: str) -> list[Benchmark]:
    runner = venvs.prepare(config, "pyperformance")
    listing = output_of([runner, "-c", LIST, selection or DEFAULT_BENCHMARKS])
    if not (chosen := json.loads(listing.splitlines()[-1])):
        raise BuildError(f"BENCHMARKS={selection} names no benchmark.")
    return [Benchmark(*fields) for fields in chosen]


def calibrate(benchmark: Benchmark, python: Path, home: Path) -> str:
    """Return the option that sets a worker's loops."""
    results, briefly = home / f"{benchmark.name}-loops.json", "--min-time=0.02"
    output_of([python, *benchmark.command, "-p1", "-n1", briefly,
               f"--output={results}"])
    suite = json.loads(results.read_text())
    # The parts of one script need different counts, so each finds its own.
    return (f"--loops={suite['metadata']['loops']}"
            if "loops" in suite["metadata"] else briefly)


def measure(benchmark: Benchmark, pythons: dict[str, Path], home: Path,
            variables: dict[str, str]) -> None:
    """Leave each side's workers in home/NAME-SIDE.json."""
    if Path(benchmark.requirements).exists():
        for python in set(pythons.values()):
            output_of([python, "-m", "pip", "install", "-r",
                       benchmark.requirements])
    loops = calibrate(benchmark, pythons["control"], home)
    sides = list(pythons)
    for _ in range(ROUNDS):
        sides.append(sides.pop(0))  # None of them always goes first.
        for side in sides:
            mode = variables if side == "fork" else {}
            output_of([pythons[side], *benchmark.command, "-p1", "-w1", "-n3",
                       loops, f"--append={home}/{benchmark.name}-{side}.json",
                       *(f"--inherit-environ={name}" for name in mode)],
                      ROOT, **mode)


def report(home: Path, other: str) -> None:
    theirs, ours, again = (ratios.workers(home / f"{side}.json")
                           for side in (other, "fork", "control"))
    say(f"\n{'':28}{other + ', us':>12}{'fork':>14}{'itself':>14}")
    found, noisy = [], []
    for name in theirs:
        cells = [ratios.ratio(side[name], theirs[name])
                 for side in (ours, again)]
        say(f"{name:28}{ratios.typical(theirs[name]) * 1e6:12,.2f}"
            + "".join(f"{value:7.2f} ±{error:5.2f}" for value, error in cells))
        found.append(cells[0][0])
        noisy += [name] * (abs(cells[1][0] - 1) > TOLERANCE)
    say(f"{'geometric mean':40}{statistics.geometric_mean(found):7.2f}\n")
    say(f"This machine is too noisy: against itself, {other} is off by more "
        f"than {TOLERANCE:.0%} on {', '.join(noisy)}." if noisy else
        f"Against itself, {other} is within {TOLERANCE:.0%} on every row.")
    say(f"For 'pyperf compare_to': {show(home / f'{other}.json')} "
        f"{show(home / 'fork.json')}")


def run(config: Config, selection: str = "", against: str = "",
        mode: str = "") -> None:
    variables = expected.environment(mode)
    pythons = bench.contenders(config, against, "bench")
    other = next(iter(pythons))
    pythons["control"] = pythons[other]
    home = BUILD / "venv" / f"pyperformance-{config.name}-runs"
    shutil.rmtree(home, ignore_errors=True)
    home.mkdir()
    benchmarks = select(config, selection)
    for number, benchmark in enumerate(benchmarks, 1):
        say(f"[{number}/{len(benchmarks)}] {benchmark.name}")
        try:
            measure(benchmark, pythons, home, variables)
        except BuildError as error:
            say(f"note: {benchmark.name} is left out, since {error}")
            continue
        for side in pythons:
            output_of([pythons[other], "-c", "import pyperf, sys; pyperf."
                       "add_runs(sys.argv[1], pyperf.BenchmarkSuite.load("
                       "sys.argv[2]))", home / f"{side}.json",
                       home / f"{benchmark.name}-{side}.json"])
    if not (home / "fork.json").exists():
        raise BuildError("no benchmark could be run.")
    report(home, other)
