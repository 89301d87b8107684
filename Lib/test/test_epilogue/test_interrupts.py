"""Safe interrupts: what holds one, when it is delivered, what gets through."""

import _thread
import concurrent.futures
import contextlib
import gc
import os
import queue
import signal
import subprocess
import sys
import threading
import time
import unittest
import weakref
from contextlib import interruptible, uninterruptible

from test import support
from test.support import import_helper, threading_helper

from .helpers import (
    FOREVER,
    HOT,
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


class HoldTests(InterruptTestCase):
    def test_not_held_outside_cleanup(self):
        self.check(self.step)

    def test_not_held_with_the_mode_off(self):
        sys.set_safe_interrupts(False)
        self.check(lambda: in_finally(self.step))

        def block():
            with uninterruptible():
                self.step()
        self.check(block)

    def test_finally(self):
        def function():
            try:
                in_finally(self.step)
                self.log.append("too late")
            except Boom:
                pass
        self.assertIsNone(self.check(function, "step").__context__)
        self.assertEqual(self.handled, 1)

    def test_handler_runs_at_once(self):
        self.check(lambda: in_finally(
            lambda: (interrupt(), self.log.append(self.handled))), 1)

    def test_nested_regions_hold_until_the_outermost_ends(self):
        self.check(lambda: in_finally(
            lambda: (in_finally(self.step), self.log.append("outer"))),
            "step", "outer")

    def test_setup_delivers_inside_the_body(self):
        def leave(_, exc):
            self.log.append(type(exc))

        plain = manager_class(__leave__=leave)()
        stepping = manager_class(__leave__=leave,
                                 __enter__=lambda _: self.step())()

        def in_enter():
            with stepping:
                self.log.append("body")

        def in_expression():
            with self.step() or plain:
                self.log.append("body")

        for function in in_enter, in_expression:
            for _ in range(HOT):
                self.check(function, "step", Interrupt)

    def test_exit_with_an_exception_in_flight(self):
        def function(suppress):
            with manager_class(__leave__=lambda *_: self.step() or suppress)():
                raise Boom

        exc = self.check(lambda: function(False), "step")
        self.assertIsInstance(exc.__context__, Boom)
        exc = self.check(lambda: function(True), "step")
        self.assertIsNone(exc.__context__)

    def test_cleanup_that_fails(self):
        exc = self.check(lambda: in_finally(lambda: self.step() or 1 / 0),
                         "step")
        self.assertIsInstance(exc.__context__, ZeroDivisionError)

    def test_handler_that_reraises(self):
        def reraises(leave=False):
            try:
                raise Boom
            except Boom:
                self.step()
                if leave:
                    return
                raise

        def recovers():
            try:
                raise Boom
            except Boom:
                self.step()

        self.assertIsInstance(self.check(reraises, "step").__context__, Boom)
        self.check(lambda: reraises(True) or self.log.append("late"), "step")
        self.check(recovers)

    def test_finalizers(self):
        class Deleted:
            __del__ = self.step

        class Plain:
            pass

        def generator():
            try:
                yield
            except GeneratorExit:
                self.step()

        def started():
            running = generator()
            next(running)
            return running

        def referenced():
            obj = Plain()
            references.append(weakref.ref(obj, lambda _: self.step()))
            return obj

        def dropped(make):
            obj = make()
            del obj
            self.log.append("a further call")

        def collected(make):
            cycle = [make()]
            cycle.append(cycle)
            del cycle
            gc.collect()
            self.log.append("a further call")

        references = []
        for make in Deleted, started, referenced:
            for way in dropped, collected:
                with self.subTest(make=make, way=way):
                    self.check(lambda: way(make), "step")  # noqa: B023

    def test_gc_callbacks(self):
        def callback(phase, info):
            if phase == when and not self.log:
                self.step()

        def collect():
            gc.callbacks.append(callback)
            gc.collect()
            self.log.append("a further call")

        for when in "start", "stop":
            with self.subTest(when), support.disable_gc():
                try:
                    self.check(collect, "step")
                finally:
                    gc.callbacks.remove(callback)

    def test_gap(self):
        def statement():
            interrupt()
            try:
                self.log.append("body")
            finally:
                self.log.append("finally")

        def assignment():
            self.value = _thread.interrupt_main(signal.SIGUSR1)
            try:
                self.log.append("body")
            except Boom:
                pass
            finally:
                self.log.append("finally")

        def condition(wanted):
            if interrupt() is wanted:
                try:
                    self.log.append("body")
                finally:
                    self.log.append("finally")
            self.log.append("a further call")

        self.check(statement, "finally")
        self.check(assignment, "finally")
        self.check(lambda: condition(None), "finally")
        self.check(lambda: condition(1))

    def test_no_gap_without_finally_or_across_a_call(self):
        def no_finally():
            interrupt()
            try:
                pass
            except BaseException:
                self.log.append("caught")

        def across():
            interrupt()
            self.log.append("call")
            try:
                pass
            finally:
                self.log.append("finally")

        self.check(no_finally)
        self.check(across)

    def test_generator_that_yields_in_its_finally(self):
        def generator():
            try:
                pass
            finally:
                yield self.step()

        def function():
            for _ in running:
                self.log.append("a further call")

        running = generator()
        self.check(function, "step")

    def test_switching_the_mode_off_delivers(self):
        self.check(lambda: in_finally(
            lambda: (self.step(), sys.set_safe_interrupts(False))), "step")

    def test_skipped_statement(self):
        def enter(_):
            self.step()
            raise SkipStatement

        def function():
            with manager_class(__enter__=enter, __leave__=id)():
                pass
            self.log.append("a further call")

        self.assertIsNone(self.check(function, "step").__context__)

    def test_profiler_is_undisturbed(self):
        class Deleted:
            __del__ = self.step

        def function():
            Deleted()
            id(0)

        def profiled():
            events = []
            sys.setprofile(lambda frame, event, arg: events.append(
                (event, getattr(arg, "__name__", frame.f_code.co_name))))
            try:
                function()
            except Interrupt:
                events.append("interrupted")
            len(events)
            sys.setprofile(None)
            return [event for event in events if event[1] != "append"]

        self.addCleanup(sys.setprofile, sys.getprofile())
        self.assertEqual(profiled(), [
            ("call", "function"), ("call", "step"), ("call", "interrupt"),
            ("c_call", "interrupt_main"), ("c_return", "interrupt_main"),
            ("return", "interrupt"), ("return", "step"),
            ("return", "function"), "interrupted",
            ("c_call", "len"), ("c_return", "len"), ("c_call", "setprofile")])

    @threading_helper.requires_working_threading()
    def test_set_async_exc(self):
        ctypes = import_helper.import_module("ctypes")

        def send():
            ctypes.pythonapi.PyThreadState_SetAsyncExc(
                ctypes.c_ulong(threading.get_ident()),
                ctypes.py_object(Interrupt))
            self.log.append("step")

        with concurrent.futures.ThreadPoolExecutor() as executor:
            executor.submit(self.check, lambda: in_finally(send),
                            "step").result()

    @support.requires_fork()
    def test_forked_child_does_not_inherit_it(self):
        def fork():
            interrupt()
            pids.append(os.fork())

        pids, parent = [], os.getpid()
        try:
            self.check(lambda: in_finally(fork))
        except AssertionError:
            if os.getpid() != parent:
                os._exit(7)
            raise
        if os.getpid() != parent:
            os._exit(1)
        support.wait_process(pids[0], exitcode=7)


class BlockTests(InterruptTestCase):
    def test_innermost_block_decides(self):
        def nest(first, *rest):
            with first():
                nest(*rest) if rest else self.step()

        self.check(lambda: nest(uninterruptible), "step")
        self.check(lambda: nest(uninterruptible, interruptible))
        self.check(lambda: nest(interruptible, uninterruptible), "step")
        self.check(lambda: in_finally(lambda: nest(interruptible)))

    def test_regions_in_the_same_frame(self):
        def inside():
            with interruptible():
                try:
                    pass
                finally:
                    self.step()

        def outside():
            try:
                pass
            finally:
                self.step()
                with interruptible():
                    self.log.append("a further call")

        self.check(inside, "step")
        self.check(outside, "step")

    def test_block_belongs_to_its_frame(self):
        async def coroutine():
            with uninterruptible():
                await pause()
                self.step()

        suspended = coroutine()
        suspended.send(None)
        self.check(self.step)
        self.check(lambda: drive(suspended), "step")

    def test_resuming_an_interruptible_generator(self):
        def generator():
            with interruptible():
                yield
                interrupted_here()

        def interrupted_here():
            self.log.append("a further call")

        running = generator()
        next(running)
        self.check(lambda: in_finally(lambda: (self.step(), next(running))),
                   "step")

    def test_entered_through_an_exit_stack(self):
        def function():
            with contextlib.ExitStack() as stack:
                stack.enter_context(uninterruptible())
                self.step()
        self.check(function, "step")
        self.check(self.step)

    def test_reentrant(self):
        block = uninterruptible()

        def inner():
            with block:
                self.step()

        def outer():
            with block:
                inner()
                self.log.append("outer")

        self.check(outer, "step", "outer")
        self.check(self.step)

    def test_takes_no_arguments(self):
        self.assertRaises(TypeError, uninterruptible, 1)


@threading_helper.requires_working_threading()
class GetThroughTests(InterruptTestCase):
    def setUp(self):
        super().setUp()
        sys.set_safe_interrupts(True, float("inf"), float("inf"))

    def later(self):
        """Send a real signal once the caller is blocked in cleanup."""
        def send():
            for _ in support.sleeping_retry(FOREVER):
                if frame.f_in_cleanup:
                    break
            time.sleep(0.05)
            signal.pthread_kill(target, signal.SIGUSR1)

        frame, target = sys._getframe(1), threading.get_ident()
        sender = threading.Thread(target=send)
        sender.start()
        self.addCleanup(sender.join)

    def test_second_interrupt(self):
        exc = self.check(lambda: in_finally(
            lambda: (self.step("first"), self.step("second"))), "first")
        self.assertEqual((exc.args, exc.__context__.args), ((2,), (1,)))
        self.check(lambda: in_finally(self.step), "step")

    def test_grace_period(self):
        def spin():
            deadline = time.monotonic() + FOREVER
            while time.monotonic() < deadline:
                pass

        held = threading.Lock()
        held.acquire()
        waits = [spin]
        if sys.platform == "linux":
            waits += [lambda: time.sleep(FOREVER),
                      lambda: held.acquire(timeout=FOREVER)]
        sys.set_safe_interrupts(True, 0.05)
        for wait in waits:
            self.check(lambda: in_finally(lambda: (
                interrupt(), wait(), self.log.append("waited"))))  # noqa: B023

    def test_zero_grace(self):
        sys.set_safe_interrupts(True, 0)
        self.check(lambda: in_finally(self.step))

    @unittest.skipUnless(sys.platform == "linux", "needs a per-thread timer")
    def test_programs_timers_and_signals_are_undisturbed(self):
        seen = []
        self.addCleanup(signal.signal, signal.SIGURG, signal.signal(
            signal.SIGURG, lambda *args: seen.append("SIGURG")))
        self.addCleanup(signal.setitimer, signal.ITIMER_REAL,
                        *signal.setitimer(signal.ITIMER_REAL, 1000, 500))
        sys.set_safe_interrupts(True, 0.05)
        self.check(lambda: in_finally(lambda: (
            interrupt(), time.sleep(FOREVER), self.log.append("waited"))))
        remaining, interval = signal.getitimer(signal.ITIMER_REAL)
        self.assertEqual((remaining > 500, interval, seen), (True, 500, []))
        self.assertEqual(self.handled, 1)

    def taken_locks(self):
        multiprocessing = import_helper.import_module("multiprocessing")
        import_helper.import_module("multiprocessing.synchronize")
        for lock in (threading.Lock(), threading.RLock(),
                     threading.Semaphore(),
                     threading.Condition(threading.Lock()),
                     multiprocessing.get_context("fork").Lock()):
            taken, done = threading.Event(), threading.Event()

            def take(lock=lock, taken=taken, done=done):
                with lock:
                    taken.set()
                    done.wait(FOREVER)
                    self.log.append("released")

            with (self.subTest(lock),
                  threading_helper.start_threads(
                      [threading.Thread(target=take)], done.set)):
                taken.wait()
                yield lock, done

    def test_setup_that_waits_for_a_lock(self):
        def before(lock):
            with self.step() or lock:
                self.log.append("body")

        def during(lock):
            self.later()
            with lock:
                self.log.append("body")

        for lock, _ in self.taken_locks():
            self.check(lambda: before(lock), "step")  # noqa: B023
            self.check(lambda: during(lock))  # noqa: B023

    def test_setup_that_waits_for_an_item(self):
        def function(items):
            with self.step() or items.get(timeout=FOREVER):
                pass

        for cls in queue.Queue, queue.SimpleQueue:
            exc = self.check(lambda: function(cls()), "step")  # noqa: B023
            self.assertIsNone(exc.__context__)

    def test_setup_inside_other_cleanup_keeps_waiting(self):
        def wait(lock, done):
            timer = threading.Timer(0.02, done.set)
            with self.step() or timer.start() or lock:
                self.log.append("body")
            timer.join()

        for taken in self.taken_locks():
            self.check(lambda: in_finally(lambda: wait(*taken)),  # noqa: B023
                       "step", "released", "body")

    def test_executor(self):
        done = threading.Event()
        executor = concurrent.futures.ThreadPoolExecutor()
        self.addCleanup(executor.shutdown)
        self.addCleanup(done.set)

        def function():
            with executor:
                executor.submit(lambda: self.log.append(done.wait(FOREVER)))
                self.later()

        self.check(function)

    @support.requires_subprocess()
    def test_popen(self):
        process = subprocess.Popen(
            [sys.executable, "-c", f"import time; time.sleep({FOREVER})"])
        self.addCleanup(process.wait)
        self.addCleanup(process.kill)

        def function():
            with process:
                self.later()

        self.check(function)
        self.assertIsNone(process.poll())

    @support.requires_subprocess()
    def test_os_popen(self):
        pipe = os.popen(f"exec sleep {FOREVER}")
        self.addCleanup(pipe._proc.wait)
        self.addCleanup(pipe._proc.kill)

        def function():
            with pipe:
                self.later()

        self.check(function)
        self.assertIsNone(pipe._proc.poll())


class SwitchTests(unittest.TestCase):
    def test_set_and_get(self):
        set_mode(self, 0)
        self.assertIs(sys.get_safe_interrupts(), False)
        sys.set_safe_interrupts(enabled=1, grace=float("inf"))
        self.assertIs(sys.get_safe_interrupts(), True)

    def test_bad_grace(self):
        set_mode(self, False)
        for grace in -1, float("nan"):
            with self.assertRaisesRegex(ValueError, "non-negative"):
                sys.set_safe_interrupts(True, grace)
            with self.assertRaisesRegex(ValueError, "^patience must"):
                sys.set_safe_interrupts(True, patience=grace)
        self.assertRaises(TypeError, sys.set_safe_interrupts, True, "soon")
        self.assertFalse(sys.get_safe_interrupts())
