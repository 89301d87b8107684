"""Migrate real projects, and compare what their own checks say."""

import re
import subprocess
from pathlib import Path

import ecosystem
import venvs
from common import BuildError, clean_environment, say
from config import Config
from ecosystem import HOME, Suite

# Each project's directory of packages, and the tests that are run.
PROJECTS = {
    "click": ("src", "tests -p no:asyncio"),
    "filelock": ("src", "tests/test_filelock.py tests/test_error.py"),
    "sqlalchemy": ("lib", "test/base/test_utils.py test/engine/test_pool.py "
                   "test/engine/test_transaction.py "
                   "test/orm/test_transaction.py"),
    "anyio": ("src", "tests/test_synchronization.py "
              "tests/test_contextmanagers.py tests/test_tempfile.py "
              "tests/streams/test_memory.py"),
}
# The manual's setting, for projects that have switched that rule on.
RUFF = ["ruff", "check", "--no-fix", "--no-cache", "--output-format=concise",
        "--config=lint.pylint.allow-dunder-method-names="
        "['__leave__', '__aleave__']"]


def findings(python: Path, source: Path, *command: str) -> list[str]:
    """Return what a checker reports, less the line numbers."""
    output = subprocess.run(
        [python, "-m", *command], cwd=source, text=True, capture_output=True,
        env=clean_environment()).stdout
    return [path + text for path, text in re.findall(
        r"^(\S+?):[\d:]+( (?!note:).*)", output, re.M)]


def results(python: Path, name: str, *options: str) -> set[str]:
    """Check a project after exitmigrate has run on it with these options.

    A signature is kept twice, so a finding in it is not counted twice.
    """
    directory, tests = PROJECTS[name]
    suite = Suite(name, f"-o pythonpath={directory} {tests}",
                  requirements="migration")
    source = ecosystem.unpack_source(python, suite, HOME / f"migrated-{name}")
    # The tests are given too, as the manual says, but may not all be Python.
    report = subprocess.run([python, "-m", "exitmigrate", *options, "."],
                            cwd=source, capture_output=True, text=True).stdout
    say(f"{name} {' '.join(options)}: {report.splitlines()[-1]}")
    outcomes = ecosystem.run_suite(
        suite, {"fork": python, "stock": python}, "fork", source,
        HOME / f"migrated-{name}.log")
    return {
        *(f"{test} {outcome}" for test, outcome in outcomes.items()),
        *findings(python, source, *RUFF, directory),
        *findings(python, source, "mypy", f"{directory}/{name}",
                  f"--cache-dir={HOME}/migrated-{name}-cache")}


def run(config: Config, names: str = "") -> None:
    if unknown := [name for name in names.split() if name not in PROJECTS]:
        raise BuildError(f"there is no project {unknown[0]!r}; choose from: "
                         f"{', '.join(PROJECTS)}.")
    python = venvs.prepare(config, "migration")
    differences = 0
    for name in names.split() or PROJECTS:
        before = results(python, name, "--check")
        for options in ["--write"], ["--write", "--portable"]:
            after = results(python, name, *options)
            for sign, lines in ("-", before - after), ("+", after - before):
                for line in sorted(lines):
                    say(f"  {sign} {line}")
                    differences += 1
    if differences:
        raise BuildError(f"migration changed {differences} results.")
    say("No result changed.")
