"""Stop pytest on SIGTERM; it takes any SystemExit for a test's failure."""

import signal
from typing import Any


def pytest_runtest_makereport(item: Any, call: Any) -> None:
    if call.excinfo and call.excinfo.errisinstance(signal.Terminated):
        item.session.shouldstop = "terminated"
