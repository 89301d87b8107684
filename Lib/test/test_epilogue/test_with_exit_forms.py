"""Exit signatures (PEP 707)."""

import functools
import sys
import unittest
from unittest import mock

from test.support.warnings_helper import ignore_warnings

from .helpers import HOT, Boom, drive, manager_class, pause

__all__ = ["ExitFormTests"]


def ways_out(manager):
    """Leave a with in every way that has no exception; return how many."""
    def returns(value):
        with manager:
            return value

    with manager:
        pass
    for _ in range(2):
        with manager:
            continue
    while True:
        with manager:
            break
    returns(1)
    return 5


async def async_ways_out(manager):
    async def returns(value):
        async with manager:
            return value

    async with manager:
        await pause()
    for _ in range(2):
        async with manager:
            continue
    while True:
        async with manager:
            break
    await returns(1)
    return 5


def raises(manager, error):
    with manager:
        raise error


async def async_raises(manager, error):
    async with manager:
        raise error


def forwarding(function):
    @functools.wraps(function)
    def wrapper(*args, **kwargs):
        return function(*args, **kwargs)
    return wrapper


# A signature, what it reports, and the number of arguments that it is given.
SIGNATURES = [
    ("self", "", 0),
    ("self, *, extra=1", "", 0),
    ("self, exc", "exc", 1),
    ("self, exc, /", "exc", 1),
    ("self, exc=1", "exc", 1),
    ("self, exc, *, extra=1", "exc", 1),
    ("self, exc, **extra", "exc", 1),
    ("self, t, e, tb", "t, e, tb", 3),
    ("self, t=1, e=2, tb=3", "t, e, tb", 3),
    ("self, t, e, tb, extra=1", "t, e, tb", 3),
    ("self, *args", "*args", 3),
    ("self, *args, **extra", "*args", 3),
    ("self, t, *args", "t, *args", 3),
    ("*args", "*args[1:]", 3),
]


class ExitFormTests(unittest.TestCase):
    def forms(self, prefix=""):
        for signature, report, given in SIGNATURES:
            with self.subTest(signature):
                record = mock.Mock(return_value=None)
                scope = {"record": record}
                exec(f"{prefix}def exit({signature}): return record({report})",
                     scope)
                name = "__aexit__" if prefix else "__exit__"
                yield manager_class(**{name: scope["exit"]})(), record, given

    def check_form(self, manager, record, given, ways_out, raises):
        for _ in range(HOT // 10):
            record.reset_mock()
            calls = ways_out(manager)
            self.assertEqual(record.mock_calls,
                             [mock.call(*[None] * given)] * calls)
            error = Boom()
            with self.assertRaises(Boom):
                raises(manager, error)
            arguments = record.call_args.args
            self.assertEqual(len(arguments), given)
            if given == 3:
                self.assertEqual(arguments[:2], (Boom, error))
                self.assertIsInstance(arguments[2].tb_lineno, int)
            elif given == 1:
                self.assertIs(arguments[0], error)
        record.return_value = "true"
        raises(manager, Boom())

    def test_exit_signatures(self):
        for form in self.forms():
            self.check_form(*form, ways_out, raises)

    def test_aexit_signatures(self):
        for form in self.forms("async "):
            self.check_form(*form, lambda m: drive(async_ways_out(m)),
                            lambda m, e: drive(async_raises(m, e)))

    def test_closing_a_generator_reaches_one_argument_exit(self):
        seen = []

        def generator():
            with manager_class(__exit__=lambda self, exc: seen.append(exc))():
                yield

        running = generator()
        next(running)
        running.close()
        self.assertEqual([type(exc) for exc in seen], [GeneratorExit])

    def test_meth_o(self):
        class Descriptor(list):
            __enter__ = list.copy
            __exit__ = list.append

        seen = []
        bound = manager_class(__exit__=seen.append)()
        descriptor = Descriptor()
        for manager, log in (bound, seen), (descriptor, descriptor):
            for _ in range(HOT):
                calls = ways_out(manager)
                error = Boom()
                self.assertRaises(Boom, raises, manager, error)
                self.assertEqual(log, [None] * calls + [error])
                log.clear()

    def test_class_and_bound_methods_are_methods(self):
        seen = []

        class Other:
            def method(self, exc):
                seen.append(exc)

        for exit in classmethod(Other.method), Other().method:
            with manager_class(__exit__=exit)():
                pass
        self.assertEqual(seen, [None, None])

    @ignore_warnings(category=FutureWarning)  # A partial, as a method.
    def test_anything_else_gets_three(self):
        seen = []

        def record(*args):
            seen.append(args[-3:])

        class Callable:
            __call__ = record

        exits = [staticmethod(record), functools.partial(record), Callable(),
                 functools.partialmethod(record), forwarding(record)]
        for exit in exits:
            with manager_class(__exit__=exit)():
                pass
        self.assertEqual(seen, [(None, None, None)] * len(exits))

    def test_two_arguments_fail_as_on_stock(self):
        manager = manager_class(__exit__=lambda self, a, b: None)()
        with self.assertRaisesRegex(TypeError, "but 4 were given"):
            ways_out(manager)

    def notes(self, function, *args):
        with self.assertRaises(TypeError) as caught:
            function(*args)
        return getattr(caught.exception, "__notes__", [])

    def test_note_points_to_leave(self):
        def exit(self, exc):
            pass

        @functools.wraps(exit)
        def __exit__(*args):
            return exit(*args)

        for wrapped in (forwarding(exit), __exit__,
                        staticmethod(lambda exc: None)):
            manager = manager_class(__exit__=wrapped)()
            for _ in range(HOT):
                [note] = self.notes(ways_out, manager)
                self.assertIn("__leave__(self, exc)", note)
            [note] = self.notes(raises, manager, Boom())
            self.assertIn("__leave__", note)

    def test_note_points_to_aleave(self):
        async def aexit(self, exc):
            pass

        async def awaiting_wrapper(*args):
            return await aexit(*args)

        for wrapped in forwarding(aexit), awaiting_wrapper:
            manager = manager_class(__aexit__=wrapped)()
            for coroutine in (async_ways_out(manager),
                              async_raises(manager, Boom())):
                [note] = self.notes(drive, coroutine)
                self.assertIn("__aleave__", note)

    def test_no_note_on_other_type_errors(self):
        def buggy(self, t, e, tb):
            (lambda: None)(1)

        def starred(self, *details):
            (lambda: None)(1)

        def __exit__(self, *details):
            (lambda exc: None)(*details)

        def imitates(*args):
            raise TypeError(
                "f() takes 2 positional arguments but 4 were given")

        for exit in (buggy, starred, __exit__, imitates,
                     lambda self, a, b: None,
                     forwarding(lambda self, a, b: None)):
            self.assertEqual(
                self.notes(ways_out, manager_class(__exit__=exit)()), [])
        self.assertEqual(self.notes(lambda: (lambda: 0)(None, None, None)), [])

    def test_no_frame_is_added(self):
        callers = []

        def exit(self, exc):
            callers.append(sys._getframe(1).f_code)

        for name in "__exit__", "__leave__":
            with manager_class(**{name: exit})():
                pass
        self.assertEqual(callers, [sys._getframe().f_code] * 2)
