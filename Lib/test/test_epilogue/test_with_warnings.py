"""-X warn_legacy_exit, and the warning of -X dev about a missing yield."""

import re
import unittest

from test.support.script_helper import assert_python_failure, assert_python_ok

EXITS = """\
import contextlib, functools, tempfile, threading
class Base:
    def __enter__(self): pass
class Three(Base):
    def __exit__(self, kind, value, traceback): pass
class Star(Base):
    @functools.wraps(lambda *args: None)
    def __exit__(self, *args): pass
class One(Base):
    def __exit__(self, exc): pass
class Leaves(Three):
    def __leave__(self, exc): pass
class Unused(Base):
    def __exit__(self, *args): pass
contextlib.ExitStack().enter_context(Three())
for cls in (Three, type("Derived", (Three,), {}), Star, One, Leaves,
            threading.Lock, threading.Condition,
            tempfile.TemporaryDirectory) * 2:
    with cls(): pass
"""
SKIPS = """\
import contextlib
@contextlib.contextmanager
def forgets():
    return
    yield
@contextlib.contextmanager
def means_it():
    raise SkipStatement
    yield
with means_it(): pass
with forgets(): pass
"""


def lines_warned_of(result, category):
    return re.findall(rf":(\d+): {category}", result.err.decode())


class WarningTests(unittest.TestCase):
    def test_legacy_exits(self):
        elsewhere = (f"exec(compile({EXITS!r}, 'other.py', 'exec'), "
                     f"{{'__name__': 'other'}})")
        for options, variable, expected in [
            ([], "0", []), ([], "1", ["5", "7"]),
            (["-X", "warn_legacy_exit"], "", ["5", "7"]),
            (["-X", "warn_legacy_exit", "-W", "ignore"], "", []),
        ]:
            result = assert_python_ok(*options, "-c", elsewhere,
                                      PYTHON_WARN_LEGACY_EXIT=variable)
            self.assertEqual(lines_warned_of(result, "DeprecationWarning"),
                             expected)

    def test_legacy_exit_as_an_error(self):
        result = assert_python_failure("-X", "warn_legacy_exit", "-W", "error",
                                       "-c", EXITS)
        self.assertIn(b"Three.__exit__ takes three arguments", result.err)

    def test_missing_yield(self):
        for options, expected in ([], []), (["-X", "dev"], ["11"]):
            result = assert_python_ok(*options, "-c", SKIPS)
            self.assertEqual(lines_warned_of(result, "RuntimeWarning"),
                             expected)
        result = assert_python_failure("-X", "dev", "-W", "error", "-c", SKIPS)
        self.assertIn(b"RuntimeWarning: generator didn't yield", result.err)
