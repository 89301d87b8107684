"""Every kind of "with", often enough to be specialised.

This is also what trains a PGO build on them, and then it runs for longer:
the compiler optimises for size whatever the training hardly runs.
"""

import contextlib
import threading
import unittest

from test import support

from .helpers import HOT

__all__ = ["HotStatementTests"]

ROUNDS = 60_000 if support.PGO else HOT


class Counter:
    entered = left = 0

    def __enter__(self):
        self.entered += 1

    def __exit__(self, exc_type, exc, tb):
        self.left += 1
        return exc_type is KeyError

    async def __aenter__(self):
        self.entered += 1

    async def __aexit__(self, exc_type, exc, tb):
        self.left += 1


class Leave(Counter):
    def __leave__(self, exc):
        self.left += 1


class Star(Counter):
    def __exit__(self, *details):
        return super().__exit__(*details)


class OneMethod:
    entered = left = 0

    def __with__(self):
        self.entered += 1
        yield
        self.left += 1


@contextlib.contextmanager
def counting(counter):
    counter.entered += 1
    try:
        yield
    except KeyError:
        pass
    finally:
        counter.left += 1


@contextlib.asynccontextmanager
async def async_counting(counter):
    async with counter:
        yield


class HotStatementTests(unittest.TestCase):
    def assert_used(self, counter, times):
        self.assertEqual((counter.entered, counter.left),
                         (times * ROUNDS, times * ROUNDS))

    def test_forms(self):
        for counter in Counter(), Leave(), Star(), OneMethod():
            for _ in range(ROUNDS):
                with counter:
                    pass
            self.assert_used(counter, 1)

    def test_locks(self):
        counter = Counter()
        lock, condition = threading.Lock(), threading.Condition()
        for _ in range(ROUNDS):
            with lock, condition:
                try:
                    counter.entered += lock.locked()
                finally:
                    counter.left += condition._is_owned()
        self.assert_used(counter, 1)
        self.assertFalse(lock.locked() or condition._is_owned())

    def test_suppressing(self):
        counter = Counter()
        for _ in range(ROUNDS):
            with counter:
                raise KeyError
            with counting(counter):
                raise KeyError
            with contextlib.suppress(KeyError), counting(counter):
                pass
            with contextlib.suppress(ValueError), counter:
                raise ValueError
        self.assert_used(counter, 4)

    def test_decorator_and_stack(self):
        counter = Counter()
        decorated = counting(counter)(counter.__enter__)
        for _ in range(ROUNDS):
            with contextlib.ExitStack() as stack:
                stack.enter_context(counter)
                decorated()
                stack.callback(counter.__exit__, None, None, None)
        self.assert_used(counter, 3)

    def test_async(self):
        async def run():
            for _ in range(ROUNDS):
                async with contextlib.AsyncExitStack() as stack:
                    await stack.enter_async_context(counter)
                    async with async_counting(counter), counter:
                        pass

        counter = Counter()
        self.assertRaises(StopIteration, run().send, None)
        self.assert_used(counter, 3)
