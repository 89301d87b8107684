"""Rehearse the stops of real programs with stopcheck, and print a table.

Each gets SIGTERM and SIGINT, sent to its process and to its group.  The exit
status is 1 if graceful mode adds a failed check or a forced stop, but for the
program that it is known to harm.  A row that exits over a second later is
marked "late".
"""

import argparse
import concurrent.futures
import contextlib
import json
import os
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import servers


class Program(NamedTuple):
    command: str
    setup: str = ":"
    ready: str = "<ready>"
    check: str = "python -m jobs check"
    survives: str = ""  # A stop that it ignores by design; it is tried once.


SOURCES = Path(__file__).absolute().with_name("programs")
LOAD = "python -m jobs load {port} &"
UVICORN = "python -m uvicorn --port {port} --lifespan off web:asgi"
CELERY = "celery -A queues worker -c 2 -l info --without-mingle"
PYTEST = "python -m pytest -qs -p no:cacheprovider --pyargs suite"
PROGRAMS = {
    "gunicorn": Program("python -m gunicorn -w 2 -b 127.0.0.1:{port} web:wsgi",
                        LOAD),
    "uvicorn": Program(UVICORN, LOAD),
    "uvicorn, idle": Program(UVICORN, ready="running on"),
    "Trio": Program("python -m web trio {port}", LOAD),
    "gevent": Program("python -m web gevent {port}", LOAD),
    "Celery": Program(f"python -m {CELERY}", "python -m queues celery 60"),
    "Celery, run()": Program(f"python -m batch child {CELERY}",
                             "python -m queues celery 60"),
    "Celery, run(), idle": Program(f"python -m batch child {CELERY}",
                                   "python -m queues celery 0", " ready."),
    "RQ": Program("python -m rq.cli worker --url {redis}",
                  "python -m queues rq 60"),
    "Django": Program("python -m imports django",
                      check="python -m imports check"),
    "pytest": Program(PYTEST),
    "pytest, xdist": Program(f"{PYTEST} -n 2", ready="nodes...\n\n."),
    "Jupyter": Program("python -m ipykernel_launcher -f ./kernel.json",
                       "python -m batch kernel_client &", survives="INT"),
    "joblib": Program("python -m batch joblib 500"),
    "joblib, idle": Program("python -m batch joblib 2", ready="<idle>"),
    "dask": Program("python -m batch dask"),
    "APScheduler": Program("python -m batch apscheduler 0.1"),
    "APScheduler, idle": Program("python -m batch apscheduler 600",
                                 ready="<idle>"),
    "pip": Program("python -m pip install --no-index --target target "
                   "big-1-py3-none-any.whl", "python -m projects make_wheel",
                   "Installing", "python -m projects check_wheel"),
    "pre-commit": Program("python -m pre_commit run",
                          "python -m projects make_repository",
                          check="python -m projects check_repository"),
    "pipeline": Program("sh -c 'python -m imports produce | python -m imports "
                        "consume'", check="python -m imports check",
                        survives="INT process"),
    "click": Program("python -m batch click"),
}
HARMED = {("click", "TERM")}
STOPS = [(signal, target) for signal in ("TERM", "INT")
         for target in ("process", "group")]
COUNTS = ["failed_checks", "forced_stops", "processes_left", "files_left"]


def rehearse(name: str, signal: str, target: str, trials: int,
             redis: str) -> dict[str, Any]:
    program = PROGRAMS[name]
    if program.survives and f"{signal} {target}".startswith(program.survives):
        trials = 1
    fields = {"port": servers.free_port(), "redis": redis}
    with tempfile.TemporaryDirectory() as home:
        (work := Path(home, "work")).mkdir()
        result = subprocess.run(
            [sys.executable, "-m", "stopcheck", "--json", "--within=1",
             f"--trials={trials}", f"--signal={signal}", "--timeout=60",
             *["--group"] * (target == "group"), f"--ready={program.ready}",
             "--setup=find . -mindepth 1 -delete; "
             + program.setup.format(**fields), f"--check={program.check}",
             "--", *shlex.split(program.command.format(**fields))],
            cwd=work, stdout=subprocess.PIPE, check=False, env=os.environ | {
                "PATH": os.path.dirname(sys.executable) + os.pathsep
                        + os.environ["PATH"],
                "PYTHONPATH": str(SOURCES),
                "PYTHONDONTWRITEBYTECODE": "1", "HOME": home,
                "REDIS_URL": redis})
    if result.returncode not in (0, 1) or not result.stdout:
        sys.exit(f"error: {name} could not be tried")
    summary: dict[str, Any] = json.loads(result.stdout)
    return summary


def row(name: str, stop: tuple[str, str], summary: dict[str, Any]) -> str:
    off, graceful = summary["off"], summary["graceful"]
    is_late = graceful["worst_seconds"] > off["worst_seconds"] + 1
    return (f"{name:20}{' '.join(stop):13}"
            f"{off['worst_seconds']:6.2f}{graceful['worst_seconds']:6.2f}"
            + "".join(f"{off[key]:6}{graceful[key]:4}" for key in COUNTS)
            + "  worse" * bool(summary["worse"]) + "  late" * bool(is_late)
            + "".join(f"  {place}" for place in graceful["stuck_at"]))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=5)
    parser.add_argument("--only", nargs="+", metavar="NAME", default=[],
                        choices={name.split(",")[0] for name in PROGRAMS})
    args = parser.parse_args()
    names = [name for name in PROGRAMS
             if not args.only or name.split(",")[0] in args.only]
    print(f"{'Modes off, then graceful':33}{'worst, s':>12}{'checks':>10}"
          f"{'forced':>10}{'processes':>10}{'files':>10}")
    has_failed = False
    with contextlib.ExitStack() as stack:
        port = (stack.enter_context(servers.redis()) if any(
            "queues" in PROGRAMS[name].setup for name in names) else 0)
        pool = stack.enter_context(concurrent.futures.ThreadPoolExecutor(2))
        for name in names:
            futures = [pool.submit(rehearse, name, *stop, args.trials,
                                   f"redis://{servers.HOST}:{port}/{number}")
                       for number, stop in enumerate(STOPS)]
            for stop, future in zip(STOPS, futures, strict=True):
                print(row(name, stop, summary := future.result()), flush=True)
                is_harmed = any(summary["graceful"][key] > summary["off"][key]
                                for key in ("failed_checks", "forced_stops"))
                has_failed |= is_harmed != ((name, stop[0]) in HARMED)
    return has_failed


if __name__ == "__main__":
    sys.exit(main())
