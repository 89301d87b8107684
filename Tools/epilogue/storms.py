"""Run the programs in Tools/storm on the fork and on stock."""

import build
import venvs
from common import run, say
from config import Config


def with_packages(config: Config, name: str, *arguments: str) -> None:
    pythons = venvs.prepare_both(config, "storm")
    run([pythons["fork"], "-B", f"Tools/storm/{name}.py", *arguments,
         f"--stock={pythons['stock']}"], "The storm")


def idioms(config: Config, trials: str, requests: str) -> None:
    fork, stock = build.build(config), build.build(config, stock=True)
    run([fork, "Tools/storm/signals.py", f"--trials={trials or 1_000_000}",
         f"--stock={stock}"], "The storm")
    say("")
    with_packages(config, "harm")
    say("")
    run([fork, "Tools/storm/pool.py", f"--requests={requests or 100_000}",
         f"--stock={stock}"], "The storm")


def service(config: Config, requests: str) -> None:
    with_packages(config, "service", f"--requests={requests or 2000}")


def libraries(config: Config, trials: str) -> None:
    with_packages(config, "libraries", f"--trials={trials or 2000}")


def programs(config: Config, trials: str, only: str) -> None:
    names = ["--only", *only.split()] if only else []
    run([venvs.prepare(config, "programs"), "-B", "Tools/storm/stops.py",
         f"--trials={trials or 5}", *names], "The storm")
