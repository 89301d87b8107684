"""Tests for what Epilogue adds to CPython.

The modules named with_* are run by test_with, and those named contextlib_* by
test_contextlib and test_contextlib_async.
"""

import os

from test import support


def load_tests(*args):
    return support.load_package_tests(os.path.dirname(__file__), *args)
