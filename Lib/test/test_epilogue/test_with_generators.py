"""__with__ and __awith__."""

import abc
import asyncio
import contextlib
import contextvars
import copy
import dataclasses
import gc
import inspect
import pickle
import sys
import threading
import traceback
import unittest
import weakref
from unittest import mock

from test import support
from test.support import script_helper, threading_helper

from .helpers import (
    HOT,
    Boom,
    InterruptTestCase,
    count,
    drive,
    pause,
)

__all__ = ["WithMethodTests", "AwithMethodTests", "WithMethodResultTests",
           "WithMethodClassTests", "WithMethodModeTests"]


def define(body, is_async=False):
    """Return a manager whose generator has this body, and a list to log in."""
    scope = {"log": [], "Boom": Boom, "pause": pause}
    body = body.replace("\n", "\n  ")
    head = ("async def __awith__(self):\n  await pause()" if is_async
            else "def __with__(self):")
    exec(f"class Manager:\n {head}\n  {body}", scope)
    return scope["Manager"](), scope["log"]


class WithMethodTests(unittest.TestCase):
    is_async = False

    def use(self, manager, body):
        with manager as value:
            body()
        return value

    def run_with(self, source, body=int):
        manager, self.log = define(source, self.is_async)
        return self.use(manager, body)

    def raiser(self, exc):
        def body():
            raise exc
        return body

    def test_order_and_target(self):
        manager, log = define("log.append(1)\nyield 5, 6\nlog.append(3)",
                              self.is_async)
        for _ in range(HOT):
            self.assertEqual(self.use(manager, lambda: log.append(2)), (5, 6))
        self.assertEqual(log, [1, 2, 3] * HOT)

    def test_exception_passes_unchanged(self):
        for exc in (Boom(), StopIteration(), GeneratorExit(), RuntimeError(),
                    StopAsyncIteration(), KeyboardInterrupt()):
            with self.subTest(exc):
                try:
                    self.run_with("try: yield\nfinally: log.append(1)",
                                  self.raiser(exc))
                except BaseException as caught:
                    # A coroutine wraps StopIteration.
                    self.assertIs(caught.__cause__ or caught, exc)
                self.assertEqual(self.log, [1])
                self.assertFalse({"__with__", "__awith__"} & {
                    f.name for f in traceback.extract_tb(exc.__traceback__)})

    def test_catching_suppresses_or_replaces(self):
        self.run_with("try: yield\nexcept Boom: pass", self.raiser(Boom))
        with self.assertRaises(KeyError) as caught:
            self.run_with("try: yield\nexcept Boom: raise KeyError",
                          self.raiser(Boom))
        self.assertIsInstance(caught.exception.__context__, Boom)

    def test_errors_in_the_generator(self):
        for source in "raise Boom\nyield", "yield\nraise Boom":
            self.assertRaises(Boom, self.run_with, source)

    def test_skipping(self):
        for source in "return\nyield", "raise SkipStatement\nyield":
            self.assertIs(self.run_with(source, self.fail), StatementSkipped)
        with self.assertRaisesRegex(RuntimeError, "^other$"):
            self.run_with("raise RuntimeError('other')\nyield")

    def test_yielding_twice(self):
        source = ("try:\n try: yield\n except Boom: pass\n yield\n"
                  "finally: log.append('closed')")
        for body, message in [(int, ""),
                              (self.raiser(Boom), r" after throw\(\)")]:
            with self.assertRaisesRegex(
                    RuntimeError, rf"^generator didn't stop{message}: "
                                  rf"Manager.__a?with__ yielded twice$"):
                self.run_with(source, body)
            self.assertEqual(self.log, ["closed"])

    def test_reentrant(self):
        manager, log = define(
            "log.append(n := len(log))\nyield\nlog.append(n)", self.is_async)
        self.use(manager, lambda: self.use(manager, int))
        self.assertEqual(log, [0, 1, 1, 0])

    def test_wrong_statement(self):
        manager, _ = define("yield", not self.is_async)
        with self.assertRaisesRegex(TypeError, r"\(it has __a?with__"):
            self.use(manager, int)


class AwithMethodTests(WithMethodTests):
    is_async = True

    def use(self, manager, body):
        async def coroutine():
            async with manager as value:
                body()
            return value
        return drive(coroutine())

    def test_throw_and_close_reach_the_generator(self):
        async def coroutine():
            async with manager:
                pass

        for end in lambda c: c.throw(Boom()), lambda c: c.close():
            manager, log = define(
                "yield\ntry: await pause()\nfinally: log.append(1)", True)
            suspended = coroutine()
            suspended.send(None)
            suspended.send(None)
            self.assertEqual(inspect.getcleanupdepth(suspended), 1)
            with contextlib.suppress(Boom):
                end(suspended)
            self.assertEqual(log, [1])


class Result:
    def __with__(self):
        with contextlib.suppress(Boom):
            yield [1, 2]
        return "result"


class WithMethodResultTests(unittest.TestCase):
    def test_every_kind_of_name_is_rebound(self):
        statement = "with Result() as x: assert x == [1, 2]"
        for source in [
            "{}\nseen = x",
            "class C:\n {}\nseen = C.x",
            "def f():\n {}\n return x\nseen = f()",
            "def f():\n {}\n return lambda: x\nseen = f()()",
            "def f():\n global x\n {}\nf()\nseen = x",
            "def f():\n {}; raise Boom\n return x\nseen = f()",
            "def f():\n {}; yield\n yield x\n_, seen = f()",
            "def f():\n " + "".join(f"v{i} = " for i in range(300))
            + "0\n {}\n return x\nseen = f()",
        ]:
            scope = {"Result": Result, "Boom": Boom}
            exec(source.format(statement), scope)
            self.assertEqual(scope["seen"], "result", source)

    def test_other_targets_are_left(self):
        with Result() as (a, b), Result() as self.target, Result():
            pass
        self.assertEqual((a, b, self.target), (1, 2, [1, 2]))

    def test_result_without_a_yield(self):
        manager, _ = define("return 7\nyield")
        with manager as cached:
            self.fail()
        with manager as (a, _):
            self.fail()
        self.assertEqual((cached, a), (7, StatementSkipped))

    def test_under_a_tracer_and_a_profiler(self):
        def watch(frame, event, arg):
            names.add(frame.f_code.co_name)
            return watch

        for start, get in ((sys.settrace, sys.gettrace),
                           (sys.setprofile, sys.getprofile)):
            names, previous = set(), get()
            start(watch)
            try:
                with Result() as x:
                    pass
            finally:
                start(previous)
            self.assertEqual((x, "__with__" in names), ("result", True))


class WithMethodClassTests(unittest.TestCase):
    def test_subclassing(self):
        class Composed(Result):
            def __with__(self):
                with contextlib.nullcontext("!") as end:
                    return (yield from super().__with__()) + end

        class Exits(Result):
            def __exit__(self, *details):
                log.append("own")
                return super().__exit__(*details)

        log = []
        with Composed() as composed, Exits() as value:
            raise Boom
        self.assertEqual((composed, value, log), ("result!", [1, 2], ["own"]))

    def test_a_real_exit_keeps_its_meaning(self):
        class Real:
            def __enter__(self):
                return "real"

            def __exit__(self, *details):
                return "left"

        own = type("Own", (Real,), {"__with__": Result.__with__})
        self.assertNotIn("__enter__", vars(own))
        for cls in (own, type("C", (Result, Real), {}),
                    type("C", (Real, Result), {})):
            with cls() as value, contextlib.ExitStack() as stack:
                self.assertEqual(stack.enter_context(cls()), "real")
            self.assertEqual((value, cls.__exit__(cls(), 1, 2, 3)),
                             ("real", "left"))

    def test_must_be_a_generator_function(self):
        cls = type("C", (), {"__with__": lambda self: iter([1])})
        self.assertFalse(hasattr(cls, "__enter__"))
        with self.assertRaisesRegex(TypeError, "not a generator function"):
            with cls():
                pass

    def test_abstract_exit_is_satisfied(self):
        class Concrete(contextlib.AbstractContextManager, abc.ABC):
            __with__ = Result.__with__

        with Concrete() as value:
            pass
        self.assertEqual(value, "result")
        self.assertIsInstance(Result(), contextlib.AbstractContextManager)

    def test_changing_the_class(self):
        cls = type("C", (), {})
        for expected in range(HOT):
            cls.__with__ = lambda self, n=expected: (yield n)
            for _ in range(2):
                with cls() as value:
                    self.assertEqual(value, expected)
        (manager := cls()).__enter__()
        manager.__exit__(None, None, None)
        del cls.__with__
        with self.assertRaises(TypeError), cls():
            pass

    def test_copies_of_the_class(self):
        cls = dataclasses.dataclass(slots=True)(
            type("C", (), {"__with__": Result.__with__}))
        with cls() as value:
            pass
        self.assertEqual(value, "result")
        for adapter in Result.__enter__, Result.__exit__:
            self.assertIs(pickle.loads(pickle.dumps(adapter)), adapter)
            self.assertIs(copy.deepcopy(adapter), adapter)

    def test_direct_calls_pair_last_in_first_out(self):
        manager, log = define("log.append(n := len(log))\ntry: yield n\n"
                              "except Boom: log.append(-n)")
        self.assertEqual([manager.__enter__() for _ in range(3)], [0, 1, 2])
        self.assertIs(manager.__exit__(Boom, None, None), True)
        self.assertIs(manager.__leave__(Boom()), True)
        self.assertIs(manager.__exit__(KeyError, KeyError(), None), False)
        self.assertEqual(log, [0, 1, 2, -2, -1])
        with self.assertRaisesRegex(RuntimeError, "has not been entered"):
            manager.__exit__(None, None, None)
        with self.assertRaisesRegex(RuntimeError, "^generator didn't yield$"):
            define("return\nyield")[0].__enter__()

    @threading_helper.requires_working_threading()
    def test_exit_does_not_guess(self):
        manager, log = define("log.append(n := len(log))\nyield\n"
                              "log.append(n)")
        tasks = [contextvars.Context() for _ in range(2)]
        for task in tasks:
            task.run(manager.__enter__)
        with self.assertRaisesRegex(RuntimeError, "cannot tell which"):
            manager.__exit__(None, None, None)
        tasks[0].run(manager.__exit__, None, None, None)
        manager.__exit__(None, None, None)  # Now there is only one.
        self.assertEqual(log, [0, 1, 0, 1])

    def test_entry_that_is_not_left_goes_with_its_manager(self):
        manager, log = define("try: yield\nfinally: log.append('closed')")
        manager.__enter__()
        gc.collect()
        self.assertEqual((log, vars(manager)), ([], {}))
        del manager
        gc.collect()
        self.assertEqual(log, ["closed"])

    def test_entry_that_is_not_left_is_closed_at_exit(self):
        result = script_helper.assert_python_ok("-c", """if True:
            class Manager:
                def __with__(self):
                    try: yield
                    finally: print("closed")
            (manager := Manager()).__enter__()""")
        self.assertEqual(result.out.split(), [b"closed"])

    def test_entry_that_fails_keeps_nothing(self):
        manager, _ = define("raise Boom\nyield", is_async=True)
        with contextlib.suppress(Boom):
            drive(manager.__aenter__())
        reference = weakref.ref(manager)
        del manager
        self.assertIsNone(reference())

    def test_overridden_enter_is_called(self):
        class Base(contextlib.AbstractContextManager):
            def __with__(self):
                yield "base"
                log.append("left")

        class Checked(Base):
            def __enter__(self):
                return "checked " + super().__enter__()

        class Derived(Checked):
            def __with__(self):
                yield "derived"

        log = []
        for _ in range(HOT):
            with Checked() as first, Derived() as second:
                pass
        self.assertEqual((first, second, len(log)),
                         ("checked base", "checked derived", HOT))

    def test_patched_methods(self):
        async def use():
            async with manager as value:
                return value

        manager, log = define("yield 'real'\nlog.append(1)", is_async=True)
        cls = type(manager)
        with mock.patch.object(cls, "__aenter__", return_value="fake"):
            self.assertEqual((drive(use()), log), ("fake", []))
        with mock.patch.object(cls, "__aexit__", autospec=True,
                               side_effect=cls.__aexit__) as double:
            self.assertEqual((drive(use()), log), ("real", [1]))
        double.assert_awaited_once_with(manager, None, None, None)
        manager = mock.create_autospec(cls, instance=True)
        self.assertIs(drive(use()), manager.__aenter__.return_value)

    def test_assignment_is_whole_and_can_be_undone(self):
        cls = type("Plain", (), {})
        before = dict(vars(cls))
        with mock.patch.object(cls, "__with__", Result.__with__, create=True):
            (manager := cls()).__enter__()
            self.assertFalse(manager.__leave__(None))
        self.assertEqual(vars(cls), before)
        self.assertFalse(hasattr(cls, "__leave__"))

    def test_stop_async_iteration_is_an_ordinary_error(self):
        manager, _ = define("try: yield\nexcept Exception as error:\n"
                            " raise RuntimeError from error")
        with self.assertRaises(RuntimeError), manager:
            raise StopAsyncIteration

    def test_direct_calls_pair_within_a_thread(self):
        class Shared:
            def __with__(self):
                entered = threading.get_ident()
                yield
                log.append(entered == threading.get_ident())

        def use():
            manager.__enter__()
            barrier.wait()
            manager.__exit__(None, None, None)

        manager, log, barrier = Shared(), [], threading.Barrier(4)
        with threading_helper.start_threads(
                [threading.Thread(target=use) for _ in range(4)]):
            pass
        self.assertEqual(log, [True] * 4)


class WithMethodModeTests(InterruptTestCase):
    def test_interrupts_wait_for_both_halves(self):
        def generator(_, first):
            try:
                first and self.step("entering")
                yield
            finally:
                first or self.step("leaving")
                self.log.append("left")

        def function(first):
            with type("C", (), {
                    "__with__": lambda m: (yield from generator(m, first))})():
                self.log.append(count())

        self.check(lambda: function(True), "entering", "left")
        self.check(lambda: function(False), 0, "leaving", "left")

    @support.requires_working_socket()
    def test_cancellation_waits_for_the_exit(self):
        class Manager:
            async def __awith__(_):
                yield
                asyncio.get_running_loop().call_soon(gate.set_result, None)
                await asyncio.sleep(0)
                await asyncio.sleep(0)
                await asyncio.sleep(0)
                self.log.append("left")

        async def use():
            async with Manager():
                pass

        self.addCleanup(asyncio.set_event_loop_policy, None)
        loop = asyncio.new_event_loop()
        self.addCleanup(loop.close)
        gate, task = loop.create_future(), loop.create_task(use())
        gate.add_done_callback(lambda _: task.cancel())
        with self.assertRaises(asyncio.CancelledError):
            loop.run_until_complete(task)
        self.assertEqual(self.log, ["left"])
