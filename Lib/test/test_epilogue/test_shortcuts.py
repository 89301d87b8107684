"""The short cuts of pycore_shortcuts.h do what the long way does."""

import contextlib
import dis
import sys
import unittest

from test import support

from .helpers import HOT


class ExceptionTests(unittest.TestCase):
    def test_exceptions(self):
        class Custom(KeyError):
            def __init__(self, first, second):
                super().__init__(second)

        self.assertEqual(KeyError(1, 2).args, (1, 2))
        self.assertEqual(Custom(1, 2).args, (2,))
        self.assertEqual(StopIteration(3).value, 3)
        with self.assertRaisesRegex(TypeError, "no keyword arguments"):
            KeyError(key=1)


class LifetimeTests(unittest.TestCase):
    class Noisy:
        def __init__(self, log, name):
            self.log, self.name = log, name

        def __del__(self):
            self.log.append(self.name)

        def __enter__(self):
            pass

    def test_manager_outlives_the_locals_of_its_exit(self):
        class Manager(self.Noisy):
            def __exit__(self, *details):
                local = Manager(self.log, "local")
                del self
                local.log.append("running")

        for _ in range(HOT):
            with Manager(log := [], "manager"):
                pass
            self.assertEqual(log, ["running", "local", "manager"])

    def test_cleanup_has_the_room_that_setup_had(self):
        @contextlib.contextmanager
        def scope():
            scopes.append(None)
            try:
                yield
            finally:
                (lambda: scopes.pop())()

        def descend():
            with scope():
                descend()

        scopes = []
        with support.infinite_recursion(2 * HOT):
            self.assertRaises(RecursionError, descend)
        self.assertEqual(scopes, [])


class MarkTests(unittest.TestCase):
    @support.requires_specialization
    def test_pop_before_a_mark_is_specialised_privately(self):
        def function(items):
            try:
                len(items)
            finally:
                items.append(0)

        for _ in range(HOT):
            function([])
        names = {i.opname for i in dis.get_instructions(function,
                                                        adaptive=True)}
        self.assertLessEqual({"UNWATCHED_POP_TOP", "CALL_LIST_APPEND"}, names)
        self.assertNotIn("UNWATCHED_POP_TOP",
                         [i.opname for i in dis.get_instructions(function)])
        left = []
        self.addCleanup(sys.setcleanuphook, None)
        sys.setcleanuphook(lambda frame: left.append(frame.f_code))
        function([])
        sys.setcleanuphook(None)
        self.assertEqual(left, [function.__code__])
