"""Graceful mode: an interrupt waits for a quiet point, within its handler."""

import contextlib
import cProfile
import functools
import os
import random
import signal
import sys
import time
import traceback
import unittest

from .helpers import (
    FOREVER,
    SLOW,
    Boom,
    Interrupt,
    InterruptTestCase,
    in_finally,
)

TRIALS = 10 if SLOW else 40


class Expired(Exception):
    pass


def arm(seconds):
    signal.setitimer(signal.ITIMER_REAL, seconds)


class Limit:
    def __init__(self, seconds):
        self.seconds = seconds

    def __enter__(self):
        arm(self.seconds)

    def __exit__(self, kind, exc, traceback):
        arm(0)


class Suppressing(Limit):
    def __exit__(self, kind, exc, traceback):
        arm(0)
        return kind is Expired


class Converting(Limit):
    def __exit__(self, kind, exc, traceback):
        arm(0)
        if kind is Expired:
            raise Boom


@contextlib.contextmanager
def generated(seconds):
    try:
        arm(seconds)
        yield
    except Expired:
        pass
    finally:
        arm(0)


def limited(function):
    @functools.wraps(function)
    def wrapper():
        arm(1000)
        try:
            return function()
        finally:
            arm(0)
    return wrapper


# Each way of writing a time limit round work() stops Expired from getting out.

def with_finally(work):
    try:
        arm(1000)
        work()
    except Expired:
        pass
    finally:
        arm(0)


def with_return(work):
    arm(1000)
    try:
        return work()
    except (OSError, Expired):
        pass


def with_decorator(work):
    try:
        limited(work)()
    except Expired:
        pass


def with_manager(work):
    try:
        with Limit(1000):
            work()
    except Expired:
        pass


def with_suppress(work):
    with contextlib.suppress(Expired), Limit(1000):
        work()


def with_suppressing(work):
    with Suppressing(1000):
        work()


def with_converting(work):
    with contextlib.suppress(Boom), Converting(1000):
        work()


def with_generator(work):
    with generated(1000):
        work()


def in_generator(work):
    def steps():
        try:
            yield work()
        except Expired:
            pass
    next(steps(), None)


def in_handler(work):
    try:
        try:
            raise Boom
        except Boom:
            work()
    except Exception:
        pass
    assert sys.exception() is None


WAYS = [with_finally, with_return, with_decorator, with_manager, with_suppress,
        with_suppressing, with_converting, with_generator, in_generator,
        in_handler]


@unittest.skipUnless(sys.platform == "linux", "needs a per-thread timer")
class SettlingTests(InterruptTestCase):
    raises = Interrupt

    def setUp(self):
        super().setUp()
        self.addCleanup(sys.set_graceful, sys.get_graceful())
        sys.set_graceful(True)
        self.addCleanup(signal.signal, signal.SIGALRM,
                        signal.signal(signal.SIGALRM, self.handler))
        self.addCleanup(arm, 0)

    def handler(self, signum, frame):
        self.handled += 1
        raise self.raises

    def arrive(self):
        """Have an interrupt come from a timer, before this returns."""
        handled = self.handled
        arm(1e-5)
        while self.handled == handled:
            pass

    def leaks(self):
        def query(pool):
            connection = pool.pop()
            label = repr([connection] * 20)
            len(label)
            try:
                return len(label)
            finally:
                pool.append(connection)

        rng, leaks = random.Random(14), 0
        for _ in range(TRIALS):
            pool = ["connection"]
            try:
                arm(rng.uniform(1e-4, 1e-3))
                while True:
                    query(pool)
            except Interrupt:
                leaks += not pool
        return leaks

    def test_unmarked_window(self):
        # Without settling most trials leak.  A stalled machine can lose some.
        self.assertLess(self.leaks(), TRIALS / 3)

    def test_under_a_tracer_and_a_profiler(self):
        def trace(frame, event, arg):
            return trace

        self.addCleanup(sys.settrace, sys.gettrace())
        sys.settrace(trace)
        with cProfile.Profile() as profile:
            self.assertLess(self.leaks(), TRIALS / 3)
        self.assertIs(sys.gettrace(), trace)
        self.assertIn("query", [getattr(entry.code, "co_name", None)
                                for entry in profile.getstats()])

    def test_raised_in_the_shallowest_frame(self):
        def application(work):
            work()
            while True:
                len("")

        def places():
            for _ in range(3):
                try:
                    application(lambda: self.arrive())
                except Interrupt as exc:
                    yield traceback.extract_tb(exc.__traceback__)[1:3]

        self.assertIn(["application", "handler"],
                      [[frame.name for frame in found] for found in places()])

    def test_not_raised_in_a_library_that_was_slow(self):
        def library():
            taken.append(1)
            self.arrive()
            time.sleep(0.03)
            len("")
            taken.pop()

        def leaks():
            taken.clear()
            with contextlib.suppress(Interrupt):
                library()
                while True:
                    len("")
            return bool(taken)

        taken = []
        self.assertFalse(all(leaks() for _ in range(5)))

    def test_raised_in_a_loop_that_starts_after_it_arrives(self):
        def loop():
            while True:
                sorted(range(20), key=lambda n: -n)

        def places():
            for _ in range(3):
                try:
                    self.arrive()
                    loop()
                    len("")
                except Interrupt as exc:
                    yield traceback.extract_tb(exc.__traceback__)[1:3]

        self.assertIn(["loop", "handler"],
                      [[frame.name for frame in found] for found in places()])

    def test_time_limit_never_passes_its_handler(self):
        def spin(seconds):
            end = time.monotonic() + seconds
            while time.monotonic() < end:
                pass

        self.raises, rng = Expired, random.Random(10)
        for way in WAYS:
            for rest in 0, 0, rng.uniform(0, 0.06):
                with self.subTest(way=way.__name__, rest=rest):
                    way(lambda: (self.arrive(), spin(rest)))  # noqa: B023
                    arm(0)  # This would raise what had been carried out.

    def test_not_past_a_change_to_the_signal(self):
        for change in (lambda: signal.alarm(0), lambda: arm(0),
                       lambda: signal.pthread_sigmask(signal.SIG_BLOCK, []),
                       lambda: signal.signal(signal.SIGALRM, self.handler)):
            self.check(lambda: (self.arrive(), change(),  # noqa: B023
                                self.log.append("too late")))

    def test_own_signal_is_not_delayed(self):
        for send in (self.step, lambda: signal.raise_signal(signal.SIGALRM),
                     lambda: os.kill(os.getpid(), signal.SIGALRM)):
            self.check(lambda: (send(), self.log.append("late")))  # noqa: B023

    def test_blocked_call_is_interrupted(self):
        self.check(lambda: (self.arrive(), time.sleep(FOREVER),
                            self.log.append("slept")))

    def test_call_that_the_signal_ends_does_not_return(self):
        def function():
            signal.setitimer(signal.ITIMER_REAL, 0.01, 1)
            signal.pause()
            self.log.append("returned")

        self.check(function)

    def test_timer_waits_no_longer_than_it_ran(self):
        def stuck():
            arm(0.3)
            in_finally(lambda: (self.log.append("began"), time.sleep(FOREVER),
                                self.log.append("slept")))

        sys.set_safe_interrupts(True, float("inf"), 0.01)
        self.assertRaises(Interrupt, stuck)
        self.assertNotIn("slept", self.log)
