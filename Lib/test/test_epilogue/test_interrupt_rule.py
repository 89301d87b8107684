"""The rule of safe interrupts: which limit applies, and to whose interrupt."""

import _thread
import asyncio
import contextlib
import cProfile
import inspect
import logging
import marshal
import os
import pathlib
import signal
import sys
import tempfile
import textwrap
import threading
import time
import types
import unittest
from contextlib import interruptible, uninterruptible

from test import support
from test.support import import_helper

from .helpers import (
    FOREVER,
    Boom,
    Interrupt,
    InterruptTestCase,
    drive,
    in_finally,
    interrupt,
    manager_class,
    pause,
    set_mode,
)

# Each puts a call of wait() in one row of the table.
GRACE = [
    "try: pass\nfinally: wait()",
    "with manager(__exit__=lambda *args: wait()): pass",
    "with uninterruptible(): wait()",
    "try: 1 / 0\nexcept Exception:\n wait()\n raise",
    "try: 1 / 0\nexcept:\n for _ in 'a':\n  wait()\n  break\n raise",
    "try: 1 / 0\nexcept:\n wait()\n if wait: raise\n else: raise",
    "manager(__del__=lambda self: wait())",
    "with manager(__enter__=lambda self: wait()): pass",
    "with contextlib.ExitStack() as stack:\n"
    " stack.enter_context(manager(__enter__=lambda self: wait()))",
]
PATIENCE = [
    "with wait() or manager(): pass",
    "try: 1 / 0\nexcept:\n if not wait(): return\n raise",
    "for _ in 'a':\n try: 1 / 0\n except:\n  if not wait(): continue\n  raise",
    "def enter(self):\n try: wait()\n finally: pass\n"
    "with manager(__enter__=enter): pass",
    "def enter(self):\n try: wait()\n except BaseException: raise\n"
    "with manager(__enter__=enter): pass",
    "manager(p=property(lambda self: wait())).p\ntry: pass\nfinally: pass",
]
NEITHER = [
    "try: wait()\nfinally: pass",
    "try: 1 / 0\nexcept Exception: wait()",
    "with manager(): wait()",
    "wait()\ntry: pass\nfinally: pass",
]


def manager(**namespace):
    return manager_class(**{"__exit__": lambda *args: None, **namespace})()


def define(source, **names):
    scope = {**globals(), **names}
    exec("def f():\n" + textwrap.indent(source, " ") + "\n len('')", scope)
    return scope["f"]


class LimitTests(InterruptTestCase):
    def finishes(self, source, grace, patience):
        def wait():
            with contextlib.suppress(Interrupt):
                self.step()

        sys.set_safe_interrupts(True, grace, patience)
        self.log.clear()
        with contextlib.suppress(Interrupt):
            define(source, wait=wait)()
        return bool(self.log)

    def test_each_row(self):
        for sources, expected in [(GRACE, (True, True)),
                                  (PATIENCE, (True, False)),
                                  (NEITHER, (False, False))]:
            for source in sources:
                with self.subTest(source):
                    self.assertEqual((self.finishes(source, FOREVER, FOREVER),
                                      self.finishes(source, FOREVER, 0)),
                                     expected)

    @unittest.skipUnless(sys.platform == "linux", "needs a per-thread timer")
    def test_patience_ends_a_blocked_call(self):
        def wait():
            self.step()
            time.sleep(FOREVER)
            self.log.append("waited")

        sys.set_safe_interrupts(True, float("inf"), 0.1)
        for source in PATIENCE:
            with self.subTest(source):
                self.assertRaises(Interrupt, define(source, wait=wait))
                self.assertNotIn("waited", self.log)

    def test_slow_enter_may_still_pass_through_a_guard(self):
        def enter(_):
            interrupt()
            time.sleep(0.35)
            try:
                self.log.append("guarded")
            finally:
                self.log.append("finally")

        sys.set_safe_interrupts(True, FOREVER, 0.3)
        self.check(define("with manager(__enter__=enter): pass", enter=enter),
                   "guarded", "finally")

    def test_second_ctrl_c_has_only_the_patience(self):
        def function(first):
            try:
                raise first
            finally:
                _thread.interrupt_main()
                self.log.append(first)

        self.addCleanup(signal.signal, signal.SIGINT, signal.signal(
            signal.SIGINT, signal.default_int_handler))
        sys.set_safe_interrupts(True, FOREVER, 0)
        for first in Boom, KeyboardInterrupt:
            self.assertRaises(KeyboardInterrupt, function, first)
        self.assertEqual(self.log, [Boom])

    def test_setup_that_waits_for_a_file(self):
        fcntl = import_helper.import_module("fcntl")
        file = self.enterContext(tempfile.NamedTemporaryFile())
        other = self.enterContext(open(file.name))

        def enter(_):
            self.step()
            fcntl.flock(other, fcntl.LOCK_EX)
            self.log.append("locked")

        function = define("with manager(__enter__=enter): pass", enter=enter)
        fcntl.flock(file, fcntl.LOCK_EX)
        sys.set_safe_interrupts(True, float("inf"))
        self.check(function, "step")
        fcntl.flock(file, fcntl.LOCK_UN)
        self.check(function, "step", "locked")

    @support.requires_fork()
    def test_setup_that_waits_for_a_record_lock(self):
        fcntl = import_helper.import_module("fcntl")
        file = self.enterContext(tempfile.TemporaryFile())
        fcntl.lockf(file, fcntl.LOCK_EX)
        for lock in (lambda: fcntl.lockf(file, fcntl.LOCK_EX),
                     lambda: os.lockf(file.fileno(), os.F_LOCK, 0)):
            if not (pid := os.fork()):
                try:
                    sys.set_safe_interrupts(True, float("inf"))
                    define("with manager(__enter__=lambda _: (interrupt(), "
                           "lock())): pass", lock=lock)()
                finally:
                    os._exit(7 if type(sys.exception()) is Interrupt else 1)
            support.wait_process(pid, exitcode=7)


class SourceTests(InterruptTestCase):
    def setUp(self):
        super().setUp()
        self.addCleanup(signal.signal, signal.SIGALRM,
                        signal.signal(signal.SIGALRM, self.handler))
        self.addCleanup(signal.alarm, 0)

    def expire(self):
        signal.raise_signal(signal.SIGALRM)
        self.log.append("held")

    def test_timer_set_inside_cleanup(self):
        for arm in signal.alarm, lambda s: signal.setitimer(0, s):
            def wait(arm=arm):
                arm(1000)
                try:
                    self.expire()
                except Interrupt:
                    self.log.append("caught")

            for source in GRACE + PATIENCE[:-1]:
                with self.subTest(source):
                    self.log.clear()
                    with contextlib.suppress(ZeroDivisionError):
                        define(source, wait=wait)()
                    self.assertEqual(self.log, ["caught"])

    def test_younger_cleanup_still_holds(self):
        def inner():
            signal.alarm(1000)
            in_finally(self.expire)
            self.log.append("too late")

        def next_time_round():
            for action in lambda: signal.alarm(1000), self.expire:
                try:
                    pass
                finally:
                    action()

        def after_an_error():
            for action in lambda: signal.alarm(1000) / 0, self.expire:
                try:
                    try:
                        pass
                    finally:
                        action()
                except ZeroDivisionError:
                    pass

        self.check(lambda: in_finally(inner), "held")
        self.check(next_time_round, "held")
        self.check(after_an_error, "held")

    def test_other_interrupts_are_still_held(self):
        self.check(lambda: in_finally(
            lambda: (signal.alarm(1000), self.step())), "step")

    @support.requires_fork()
    def test_inherited_frames_hold_nothing(self):
        def fork():
            if pid := os.fork():
                return support.wait_process(pid, exitcode=7)
            try:
                self.check(self.step)
                self.check(lambda: in_finally(self.step), "step")
                os._exit(7)
            finally:
                os._exit(1)

        with uninterruptible():
            in_finally(fork)

    def test_async_exception_can_be_withdrawn(self):
        ctypes = import_helper.import_module("ctypes")
        send = ctypes.pythonapi.PyThreadState_SetAsyncExc
        me = ctypes.c_ulong(threading.get_ident())
        in_finally(lambda: (send(me, ctypes.py_object(Boom)), send(me, None)))
        self.check(lambda: in_finally(lambda: (self.step(), send(me, None))),
                   "step")


class GapTests(InterruptTestCase):
    def check_gap(self, source, *expected):
        with self.subTest(source):
            self.check(define(
                source.replace("take()", "_thread.interrupt_main(signum)"),
                log=self.log, signum=signal.SIGUSR1, n=1, items=[0]),
                *expected)

    GUARD = "\ntry: log.append('body')\nfinally: log.append('finally')"

    def test_steps(self):
        for step in ["x = []", "x = {n: n}", "x = f'{n}!'", "x = -n + 1",
                     "x = items[:1]", "items[0] = n in items", "x = 1; del x",
                     "x = n if n else 0", "def g(): pass", "assert n"]:
            self.check_gap(f"take()\n{step}{self.GUARD}", "finally")

    def test_what_is_no_step(self):
        for step in ["id(n)", "for x in items: pass", "import os"]:
            self.check_gap(f"take()\n{step}{self.GUARD}")

    def test_guards(self):
        for clause in "except", "except BaseException as exc":
            self.check_gap(f"take()\ntry: log.append('body')\n{clause}:\n"
                           f" log.append('handler')\n raise", "handler")
        self.check_gap("take()\ntry: pass\nexcept Interrupt:\n"
                       " log.append('handler')\n raise")
        self.check_gap("take()\ntry:" + textwrap.indent(self.GUARD, " ")
                       + "\nfinally: log.append('outer')", "finally", "outer")

    def test_never_past_its_handler(self):
        for call in "take()", "(lambda: take())()":
            source = (f"try: {call}\nexcept %s:\n log.append('caught')\n"
                      f" raise Interrupt" + self.GUARD)
            for caught in "Interrupt", "(OSError, Interrupt)", "type(exc)":
                self.check_gap("exc = Interrupt()\n" + source % caught,
                               "caught")
            for passed in "OSError", "(Boom, os.error)":
                self.check_gap(source % passed, "finally")

    def test_past_a_handler_that_raises_it_again(self):
        source = ("try: take()\nexcept Interrupt as exc:\n"
                  " log.append('caught')\n")
        for end in " raise", " raise exc", " raise exc from None":
            self.check_gap(source + end + self.GUARD, "finally")
        for end in " if not n: return\n raise exc", " raise Interrupt":
            self.check_gap(source + end + self.GUARD, "caught")

    def test_hand_over(self):
        self.check_gap("with contextlib.ExitStack() as stack:\n take()\n"
                       " stack.callback(log.append, 'released')\n"
                       " log.append('too late')", "released")
        self.check_gap("with contextlib.ExitStack() as stack:\n"
                       " stack.callback(log.append, take())", None)
        self.check_gap("other = types.SimpleNamespace(callback=log.append)\n"
                       "other.callback(take())")

    def test_under_profilers_and_tracers(self):
        def watch(frame, event, arg):
            return watch

        def start_monitoring():
            sys.monitoring.use_tool_id(4, "test")
            for event in events.LINE, events.C_RETURN, events.INSTRUCTION:
                sys.monitoring.register_callback(4, event, lambda *args: None)
            sys.monitoring.set_events(
                4, events.LINE | events.CALL | events.INSTRUCTION)

        def stop_monitoring():
            sys.monitoring.set_events(4, 0)
            sys.monitoring.free_tool_id(4)

        events, profile = sys.monitoring.events, cProfile.Profile()
        self.addCleanup(sys.settrace, sys.gettrace())
        for start, stop in [
            (lambda: sys.setprofile(watch), lambda: sys.setprofile(None)),
            (lambda: sys.settrace(watch), lambda: sys.settrace(None)),
            (profile.enable, profile.disable),
            (start_monitoring, stop_monitoring),
        ]:
            start()
            try:
                self.check_gap("take()\nx = [n]" + self.GUARD, "finally")
                self.check_gap("take()\nlog.append('a further call')")
            finally:
                stop()

    def test_stored_code_keeps_its_protection(self):
        # def stored(step, manager, log):
        #     step()
        #     try: log.append("body")
        #     finally: log.append("finally")
        #     with manager: log.append("with")
        path = pathlib.Path(__file__).with_name("format_1_gap.txt")
        stored = types.FunctionType(marshal.loads(
            bytes.fromhex(path.read_text().partition("\n")[2])), {})
        self.check(lambda: stored(interrupt, manager(), self.log), "finally")
        sys.set_safe_interrupts(True, FOREVER, 0)
        stepping = manager(__enter__=lambda _: self.step())
        self.check(lambda: stored(int, stepping, self.log),
                   "body", "finally", "step")


class CoroutineTests(InterruptTestCase):
    async def cleanup(self, body):
        try:
            pass
        finally:
            self.step()
            await body()
            self.log.append("cleaned")
        self.log.append("too late")

    def test_stays_with_its_coroutine(self):
        def function():
            coroutine = self.cleanup(pause)
            coroutine.send(None)
            in_finally(lambda: self.log.append("scheduler"))
            coroutine.send(None)

        self.check(function, "step", "scheduler", "cleaned")

    def test_delivered_once_its_coroutine_is_gone(self):
        def function():
            coroutine = self.cleanup(pause)
            coroutine.send(None)
            coroutine.close()
            self.log.append("too late")

        self.check(function, "step")

    @unittest.skipUnless(sys.platform == "linux", "needs a per-thread timer")
    @support.requires_working_socket()
    def test_overdue_is_raised_where_the_loop_blocks(self):
        loop = asyncio.new_event_loop()
        self.addCleanup(loop.close)
        task = loop.create_task(self.cleanup(lambda: asyncio.sleep(FOREVER)))
        sys.set_safe_interrupts(True, 0.2)
        with self.assertRaises(Interrupt):
            loop.run_until_complete(task)
        self.assertFalse(task.done())
        sys.set_safe_interrupts(False)
        task.cancel()
        with self.assertRaises(asyncio.CancelledError):
            loop.run_until_complete(task)

    @support.requires_working_socket()
    def test_delivered_when_its_loop_stops(self):
        loop = asyncio.new_event_loop()
        self.addCleanup(loop.close)
        gate = loop.create_future()
        task = loop.create_task(self.cleanup(lambda: gate))
        self.check(lambda: loop.run_until_complete(asyncio.sleep(0)), "step")
        gate.set_result(None)
        loop.run_until_complete(task)

    def test_frames_that_throw_and_close_pass_through(self):
        async def replies():
            try:
                yield await pause()
            except Boom:
                self.step()

        def closes():
            try:
                yield
            except GeneratorExit:
                self.step()

        async def consume():
            async for _ in replies():
                pass

        async def outer(inner):
            with uninterruptible():
                await inner()
                self.log.append("cleaned")

        thrown, closed = outer(consume), outer(types.coroutine(closes))
        thrown.send(None)
        closed.send(None)
        self.check(lambda: thrown.throw(Boom()), "step", "cleaned")
        self.check(closed.close, "step")


class LibraryTests(InterruptTestCase):
    def test_logging_does_not_swallow_a_time_limit(self):
        def expire(*args):
            raise Boom

        signal.signal(signal.SIGUSR1, expire)
        logger = logging.Logger("test")
        stream = types.SimpleNamespace()
        logger.addHandler(handler := logging.StreamHandler(stream))
        handler.handleError = lambda record: self.log.append("swallowed")
        stream.write = self.step
        self.assertRaises(Boom, logger.warning, "written")
        self.assertEqual(self.log, ["written\n"])
        if sys.platform == "linux":
            sys.set_safe_interrupts(True, FOREVER, 0.05)
            stream.write = lambda text: (interrupt(), time.sleep(FOREVER))
            self.assertRaises(Boom, logger.warning, "stuck")

    def test_unittest_tears_down(self):
        def run(pressed):
            def part(name):
                return lambda *args: (name == pressed and interrupt(),
                                      self.log.append(name))

            case = type("Case", (unittest.TestCase,), {
                "runTest": lambda case: (case.addCleanup(part("last"))
                                         or case.addCleanup(part("cleanup"))),
                "tearDown": part("tearDown"),
                "tearDownClass": classmethod(part("tearDownClass"))})
            unittest.TestSuite([case()]).run(unittest.TestResult())

        parts = "tearDown", "cleanup", "last"
        for pressed in parts:
            self.check(lambda: run(pressed), *parts)  # noqa: B023
        self.check(lambda: run("tearDownClass"), *parts, "tearDownClass")


class DepthTests(unittest.TestCase):
    def setUp(self):
        set_mode(self, False)

    def test_of_the_caller(self):
        def depth(source):
            found = []
            with contextlib.suppress(ZeroDivisionError):
                define(source, wait=lambda: found.append(
                    inspect.getcleanupdepth()))()
            return found

        for source in GRACE[:6]:
            self.assertEqual(depth(source), [1], source)
        for source in [*NEITHER, PATIENCE[0], GRACE[7]]:
            self.assertEqual(depth(source), [0], source)
        self.assertEqual(depth(
            "with uninterruptible(), uninterruptible():\n in_finally(wait)\n"
            " with interruptible():\n  wait()\n  in_finally(wait)"), [3, 0, 1])

    def test_of_a_frame(self):
        frame = sys._getframe()
        with uninterruptible():
            in_finally(lambda: self.assertEqual(
                (inspect.getcleanupdepth(frame), inspect.getcleanupdepth()),
                (1, 2)))

    def test_of_a_chain(self):
        async def link(block, *rest):
            with block():
                await (link(*rest) if rest else pause())

        for blocks, expected in [([uninterruptible] * 3, 3),
                                 ([uninterruptible, interruptible], 0),
                                 ([interruptible, uninterruptible], 1)]:
            coroutine = link(*blocks)
            self.assertEqual(inspect.getcleanupdepth(coroutine), 0)
            coroutine.send(None)
            self.assertEqual(inspect.getcleanupdepth(coroutine), expected)
            drive(coroutine)
            self.assertEqual(inspect.getcleanupdepth(coroutine), 0)
        self.assertRaises(TypeError, inspect.getcleanupdepth, 1)
