"""Tests for what Epilogue adds to CPython.

test_with, test_contextlib and test_contextlib_async also run the modules here
that are about their subjects.
"""

import os

from test import support


def load_tests(*args):
    return support.load_package_tests(os.path.dirname(__file__), *args)
