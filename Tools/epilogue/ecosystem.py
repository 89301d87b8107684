"""Run other people's software on the fork and on stock, and compare."""

import concurrent.futures
import dataclasses
import fnmatch
import shutil
import subprocess
import tarfile
from pathlib import Path
from xml.etree import ElementTree

import expected
import venvs
from common import (
    BUILD,
    ROOT,
    BuildError,
    clean_environment,
    output_of,
    say,
    show,
)
from config import Config

HOME = BUILD / "venv" / "ecosystem"
Outcomes = dict[str, str]


@dataclasses.dataclass(frozen=True)
class Suite:
    package: str | None  # Whose source distribution to run in; None for ours.
    arguments: str
    mode: str = ""
    requirements: str = "ecosystem"  # With "torch", the suite is opt-in.


ANYIO = ("tests/test_taskgroups.py tests/test_synchronization.py "
         "tests/test_contextmanagers.py tests/test_to_thread.py "
         "tests/test_from_thread.py tests/test_lowlevel.py "
         "tests/streams/test_memory.py")
AIOHTTP = ("-o addopts= -o filterwarnings= --import-mode=importlib "
           "tests/test_client_functional.py tests/test_client_session.py "
           "tests/test_client_ws_functional.py tests/test_connector.py "
           "tests/test_helpers.py tests/test_run_app.py "
           "tests/test_web_functional.py tests/test_web_server.py "
           "tests/test_web_websocket_functional.py")
IN_MODES = {
    "anyio": Suite("anyio", ANYIO),
    "httpx": Suite("httpx", "tests -m not(network)", requirements="services"),
    "aiohttp": Suite("aiohttp", AIOHTTP, requirements="services"),
    "starlette": Suite("starlette", "tests", requirements="services"),
    **{name: Suite(name, "tests -o addopts= -o asyncio_mode=auto",
                   requirements="timeouts")
       for name in ("asgiref", "async-timeout", "aiojobs")},
}
SUITES = {
    "wheels": Suite(None, "."),
    "torch": Suite(None, "check_torch.py", requirements="torch"),
    "pytest": Suite("pytest", "testing/code testing/python/raises.py "
                    "testing/test_assertrewrite.py testing/test_recwarn.py "
                    "testing/test_monkeypatch.py testing/test_runner.py "
                    "testing/test_unittest.py"),
    "attrs": Suite("attrs", "tests --ignore=tests/test_mypy.yml"),
    "cloudpickle": Suite("cloudpickle", "tests -s -o pythonpath=tests/"
                         "cloudpickle_testpkg"),
    "wrapt": Suite("wrapt", "tests"),
    "typing_extensions": Suite("typing_extensions",
                               "src/test_typing_extensions.py"),
    "trio": Suite("trio", "--pyargs trio._core._tests trio._tests.test_sync "
                  "trio._tests.test_timeouts trio._tests.test_threads "
                  "trio._tests.test_signals trio._tests.test_util "
                  "-p trio._tests.pytest_plugin --skip-optional-imports"),
    "anyio": Suite("anyio", ANYIO),
    **{f"{name}-{mode.split('_')[0]}": dataclasses.replace(suite, mode=mode)
       for name, suite in IN_MODES.items()
       for mode in ("safe_interrupts", "graceful")},
    "greenlet": Suite("greenlet", "--pyargs greenlet.tests "
                      "-k not(leaks)and(not(shutdown))"),
}


def unpack_source(python: Path, suite: Suite, directory: Path) -> Path:
    """Put a package's sdist, or our checks, in *directory*."""
    shutil.rmtree(directory, ignore_errors=True)
    package = suite.package
    if package is None:
        return Path(shutil.copytree(ROOT / "Tools" / "ecosystem", directory))
    pins = (venvs.REQUIREMENTS / f"{suite.requirements}.txt").read_text()
    [pin] = [line for line in pins.split() if line.startswith(f"{package}==")]
    if package == "cloudpickle":
        # The last sdist that has tests.  They run on its own copy of the code.
        pin = "cloudpickle==2.2.1"
    download = HOME / "sdists" / pin
    if not any(download.glob("*.tar.gz")):
        output_of([python, "-m", "pip", "download", "--no-deps",
                   f"--no-binary={package}", f"--dest={download}", pin])
    with tarfile.open(next(download.glob("*.tar.gz"))) as archive:
        archive.extractall(directory, filter="data")
    source = next(directory.iterdir())
    if package == "aiohttp":  # Test the wheel, which has its extensions.
        shutil.rmtree(source / package)
    return source


def read_outcomes(report: Path) -> Outcomes:
    kinds = {"failure": "failed", "error": "failed", "skipped": "skipped"}
    return {f"{case.get('classname')}::{case.get('name')}":
            next((kinds[child.tag] for child in case if child.tag in kinds),
                 "passed")
            for case in ElementTree.parse(report).iter("testcase")}


def run_suite(suite: Suite, pythons: dict[str, Path], side: str,
              source: Path, log: Path) -> Outcomes:
    report = log.with_suffix(".xml")
    report.unlink(missing_ok=True)
    environment = clean_environment() | expected.environment(suite.mode) | {
        "EPILOGUE_ROOT": str(ROOT),
        "FORK_PYTHON": str(pythons["fork"]),
        "STOCK_PYTHON": str(pythons["stock"]),
        "GREENLET_SKIP_LEAKCHECKS": "1",  # They repeat each test many times.
    }
    with log.open("w") as output:
        subprocess.run([pythons[side], "-m", "pytest", "-q",
                        "--continue-on-collection-errors",
                        f"--junitxml={report}", *suite.arguments.split()],
                       cwd=source, env=environment, stdin=subprocess.DEVNULL,
                       stdout=output, stderr=subprocess.STDOUT, check=False)
    outcomes = read_outcomes(report) if report.exists() else {}
    if "passed" not in outcomes.values():
        raise BuildError(f"no test ran on {side}; see {show(log)}.")
    return outcomes


def compare(config: Config, name: str) -> int:
    """Report one suite, and return the number of differences."""
    suite = SUITES[name]
    pythons = venvs.prepare_both(config, suite.requirements)
    sources = {side: unpack_source(pythons["stock"], suite,
                                   HOME / f"{name}-{side}")
               for side in pythons}
    workers = 1 if suite.package == "httpx" else 2  # It has a fixed port.
    with concurrent.futures.ThreadPoolExecutor(workers) as executor:
        stock, fork = executor.map(
            lambda side: run_suite(suite, pythons, side, sources[side],
                                   HOME / f"{name}-{side}.log"),
            ("stock", "fork"))
    if suite.package is None:  # Ours must all pass, and some need the fork.
        stock = dict.fromkeys(fork, "passed")
    differences = [test for test in sorted({*stock, *fork})
                   if stock.get(test) != fork.get(test)]
    patterns = expected.tests(name, suite.mode) if suite.mode else []
    meant = {test for pattern in patterns
             for test in fnmatch.filter(differences, pattern)}
    differences = [test for test in differences if test not in meant]
    passed = list(fork.values()).count("passed")
    say(f"{name}: {passed} of {len(fork)} pass, {len(meant)} differ as meant, "
        f"{len(differences)} otherwise")
    for test in differences:
        say(f"  {test}: {stock.get(test)} on stock, {fork.get(test)} here")
    return len(differences)


def run(config: Config, names: str = "") -> None:
    chosen = names.split() or [name for name, suite in SUITES.items()
                               if suite.requirements != "torch"]
    if unknown := [name for name in chosen if name not in SUITES]:
        raise BuildError(f"there is no suite {unknown[0]!r}; choose from: "
                         f"{', '.join(SUITES)}.")
    if sum(compare(config, name) for name in chosen):
        raise BuildError(f"the fork differs from stock; the logs are in "
                         f"{show(HOME)}.")
