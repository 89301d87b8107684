"""Where the library calls an exit by hand, it accepts every form."""

import contextlib
import tempfile
import threading
import types
import typing
import unittest
from unittest import mock

from test.support import import_helper

from .helpers import Boom, manager_class


class LibraryExitTests(unittest.TestCase):
    def managers(self):
        """Yield a lock-like manager of each form, and what its exit saw."""
        seen = []
        for form in (
            {"__exit__": lambda self: seen.append("called")},
            {"__exit__": lambda self, exc: seen.append("called")},
            {"__exit__": lambda self, t, e, tb: seen.append("called")},
            {"__leave__": lambda self, exc: seen.append("called")},
            {"__leave__": lambda self, exc: seen.append("called"),
             "__exit__": lambda *args: seen.append("the loser")},
        ):
            seen.clear()
            with self.subTest(form):
                yield manager_class(acquire=None, release=None, close=int,
                                    **form)()
                self.assertEqual(set(seen), {"called"})

    def use(self, wrapper):
        with wrapper:
            pass
        with self.assertRaises(Boom), wrapper:
            raise Boom

    def test_threading_condition(self):
        for lock in self.managers():
            self.use(threading.Condition(lock))

    def test_tempfile(self):
        for file in self.managers():
            self.use(tempfile._TemporaryFileWrapper(file, "", delete=False))

    def test_multiprocessing(self):
        synchronize = import_helper.import_module(
            "multiprocessing.synchronize")
        sharedctypes = import_helper.import_module(
            "multiprocessing.sharedctypes")
        util = import_helper.import_module("multiprocessing.util")
        for cls, attribute in [(synchronize.Condition, "_lock"),
                               (synchronize.SemLock, "_semlock"),
                               (sharedctypes.SynchronizedBase, "_lock"),
                               (util.ForkAwareThreadLock, "_lock")]:
            for lock in self.managers():
                wrapper = object.__new__(cls)
                setattr(wrapper, attribute, lock)
                self.use(wrapper)

    def test_wrapped_exit_may_be_an_instance_attribute(self):
        lock = types.SimpleNamespace(acquire=None, release=None,
                                     __exit__=lambda *args: args)
        self.assertEqual(threading.Condition(lock).__exit__(1, 2, 3),
                         (1, 2, 3))

    def test_double_of_a_short_exit_keeps_its_default(self):
        cls = manager_class(__exit__=lambda self, exc=None: None)
        with mock.patch.object(cls, "__exit__", autospec=True) as double:
            with (manager := cls()):
                manager.__exit__()
        self.assertEqual(double.mock_calls,
                         [mock.call(manager), mock.call(manager, None)])

    def test_double_always_exits_in_the_same_way(self):
        for name in "__leave__", "__exit__":
            cls = manager_class(**{name: lambda self, exc: None})
            double = mock.create_autospec(cls, instance=True)
            with double, contextlib.ExitStack() as stack, double:
                stack.enter_context(double)
            with double:
                pass
            self.assertEqual(getattr(double, name).call_args_list,
                             [mock.call(None)] * 4)

    def test_protocol_with_a_data_member(self):
        @typing.runtime_checkable
        class Named(typing.Protocol):
            name: str

            def __leave__(self, exc): ...

        manager = manager_class(__exit__=lambda *args: None)()
        self.assertNotIsInstance(manager, Named)
        manager.name = "name"
        self.assertIsInstance(manager, Named)

    def test_unittest(self):
        class Case(unittest.TestCase):
            pass

        for manager in self.managers():
            case = Case()
            case.enterContext(manager)
            self.assertTrue(case.doCleanups())
        for manager in self.managers():
            Case.enterClassContext(manager)
            Case.doClassCleanups()
            self.assertEqual(Case.tearDown_exceptions, [])
        for manager in self.managers():
            unittest.enterModuleContext(manager)
            unittest.doModuleCleanups()


class AsyncUnittestTests(unittest.IsolatedAsyncioTestCase):
    async def test_enter_async_context(self):
        seen = []

        async def one(self, exc):
            seen.append(exc)

        self.addCleanup(lambda: self.assertEqual(seen, [None, None]))
        for name in "__aexit__", "__aleave__":
            await self.enterAsyncContext(manager_class(**{name: one})())


def tearDownModule():
    import_helper.import_module("asyncio").set_event_loop_policy(None)
