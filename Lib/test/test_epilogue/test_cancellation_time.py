"""When a held request to cancel takes effect, on a virtual clock."""

import asyncio
import contextlib
import signal
import sys
import unittest
from asyncio import CancelledError, create_task, sleep

from test import support

from . import cancel_differential, cancel_programs
from .cancel_programs import Scope, VirtualLoop
from .helpers import SLOW, set_mode

support.requires_working_socket(module=True)


def tearDownModule():
    asyncio.set_event_loop_policy(None)


def now():
    return asyncio.get_running_loop().time()


async def cleanup(awaitable):
    try:
        pass
    finally:
        await awaitable


async def stuck():
    await asyncio.Future()


async def then_work(awaitable):
    await awaitable
    await sleep(1000)


class TimeTestCase(unittest.TestCase):
    Task = asyncio.tasks._CTask

    def setUp(self):
        set_mode(self, True)

    def run_async(self, coroutine):
        with asyncio.Runner(loop_factory=VirtualLoop) as runner:
            runner.get_loop().set_task_factory(
                lambda loop, coro, **options: self.Task(coro, loop=loop,
                                                        **options))
            return runner.run(coroutine)

    def check(self, coroutine, end, cancels=(1,)):
        """Check that a task that is cancelled at those times ends then."""
        async def main():
            task = create_task(coroutine)
            for time in cancels:
                await sleep(time - now())
                task.cancel()
            await asyncio.wait([task])
            self.assertTrue(task.cancelled(), task)
            return now()

        self.assertAlmostEqual(self.run_async(main()), end, delta=0.02)


class LimitTests(TimeTestCase):
    def test_grace(self):
        self.check(then_work(cleanup(sleep(5))), 5)
        with self.assertLogs("asyncio"):
            self.check(cleanup(stuck()), 11)

    def test_sleep_that_would_outlast_the_limit_holds_nothing(self):
        async def bounded():
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(sleep(1000), 3)

        async def locked():
            async with asyncio.Lock():
                await sleep(1000)

        self.check(cleanup(sleep(11.5)), 1)
        self.check(cleanup(locked()), 1)
        self.check(cleanup(sleep(5)), 2, cancels=(1, 2))
        self.check(cleanup(bounded()), 3)

    def test_wait_for_a_turn_has_the_patience_from_its_start(self):
        async def after(delay, wait):
            await sleep(delay)
            await wait()

        for delay, end in (0, 1.5), (3, 3.5):
            for wait in asyncio.Semaphore(0).acquire, asyncio.Queue().get:
                self.check(cleanup(after(delay, wait)), end)

    def test_stuck_exits_share_one_patience(self):
        async def main():
            with Scope(deadline=1):
                async with contextlib.AsyncExitStack() as stack:
                    for _ in range(8):
                        stack.push_async_callback(stuck)
                    await stuck()
            return now()

        self.assertAlmostEqual(self.run_async(main()), 1.5, delta=0.02)

    def test_repeat(self):
        async def unwinding():
            try:
                await sleep(1000)
            finally:
                await stuck()

        self.check(cleanup(stuck()), 3.5, cancels=(1, 3))
        self.check(unwinding(), 3.5, cancels=(1, 3))

    def test_insistent_scope(self):
        async def main(wait):
            with Scope(deadline=1):
                await then_work(cleanup(wait))
            return now(), asyncio.current_task().cancelling()

        for wait, expected in (sleep(1.2), 1.2), (stuck(), 1.5):
            end, count = self.run_async(main(wait))
            self.assertAlmostEqual(end, expected, delta=0.02)
            self.assertEqual(count, 0)

    def test_scope_that_meets_a_shield_does_not_pierce_it(self):
        async def shielded():
            await sleep(1.1)
            with Scope(shield=True):
                await sleep(1)

        async def main():
            with Scope(deadline=1):
                await then_work(cleanup(shielded()))
            return now()

        self.assertAlmostEqual(self.run_async(main()), 2.1, delta=0.02)

    def test_retry_has_the_patience(self):
        async def retry():
            while True:
                try:
                    raise OSError
                except OSError:
                    if await stuck():
                        continue
                    raise

        self.check(retry(), 1.5)

    def test_real_waiting(self):
        class Group:
            async def __aenter__(self):
                self.tasks = {create_task(sleep(1000))}

            async def __aexit__(self, *details):
                await asyncio.Future()

        async def group():
            async with Group():
                pass

        async def join():
            (queue := asyncio.Queue()).put_nowait(0)
            await cleanup(queue.join())

        async def older(wait):
            await cleanup(wait(create_task(sleep(1000))))

        async def younger():
            await create_task(sleep(5))

        self.check(group(), 1.5)
        self.check(cleanup(group()), 1.5)
        self.check(join(), 1.5)
        for wait in (lambda task: task, asyncio.gather,
                     lambda task: asyncio.wait([task])):
            self.check(older(wait), 1.5)
        self.check(cleanup(younger()), 5)

    def test_loop_whose_awaits_are_all_cleanup(self):
        async def poll():
            while True:
                await cleanup(sleep(0.7))

        async def timed():
            with self.assertRaises(TimeoutError):
                await asyncio.wait_for(poll(), 1)
            return now()

        self.check(poll(), 1.4)
        self.assertAlmostEqual(self.run_async(timed()), 2.1, delta=0.02)


class SourceTests(TimeTestCase):
    def test_sources_inside_cleanup_are_on_time(self):
        async def by_task(task):
            await sleep(1)
            task.cancel()

        async def by_grandchild(task):
            await create_task(by_task(task))

        async def body(start):
            source = start(asyncio.current_task())
            await sleep(1000, source)

        def loop():
            return asyncio.get_running_loop()

        for start in (
            lambda task: loop().call_later(1, task.cancel),
            lambda task: loop().call_later(1, loop().call_soon, task.cancel),
            lambda task: create_task(by_task(task)),
            lambda task: create_task(by_grandchild(task)),
        ):
            self.check(cleanup(body(start)), 1, cancels=())

    def test_source_in_cleanup_that_has_ended(self):
        async def arm():
            asyncio.get_running_loop().call_later(
                1, asyncio.current_task().cancel)

        async def main():
            for step in arm(), sleep(3):
                try:
                    pass
                finally:
                    await step
            await sleep(1000)

        self.check(main(), 3, cancels=())

    def test_deep_chains(self):
        async def descend(depth):
            if not depth:
                asyncio.get_running_loop().call_later(
                    1, asyncio.current_task().cancel)
                return await sleep(1000)
            async with asyncio.timeout(5000):
                await cleanup(descend(depth - 1))

        self.check(descend(60), 1, cancels=())

    @unittest.skipUnless(hasattr(signal, "SIGUSR1"), "needs SIGUSR1")
    def test_signal_handler_is_no_part_of_the_task(self):
        async def body():
            task = asyncio.current_task()
            self.addCleanup(signal.signal, signal.SIGUSR1, signal.signal(
                signal.SIGUSR1, lambda *args: task.cancel()))
            signal.raise_signal(signal.SIGUSR1)
            await sleep(2)

        self.check(then_work(cleanup(body())), 2, cancels=())

    def test_inner_timeout_does_not_take_an_outer_request(self):
        async def body():
            with self.assertRaises(TimeoutError):
                await asyncio.wait_for(sleep(1000), 2)
            with Scope(deadline=3):
                await sleep(1000)
            await sleep(1)

        self.check(then_work(cleanup(body())), 4)

    def test_uncancel_answers_what_was_delivered(self):
        async def main():
            try:
                try:
                    await sleep(1000)
                finally:
                    await sleep(0.4)
            except CancelledError:
                asyncio.current_task().uncancel()
                with Scope(shield=True):
                    await sleep(1)
            await sleep(1000)

        self.check(main(), 2.4, cancels=(1, 1.2))

    def test_result_of_an_awaited_task_stands(self):
        async def commit():
            await cleanup(sleep(2))
            return "done"

        async def timed():
            result = await asyncio.wait_for(create_task(commit()), 1)
            return result, await sleep(1, asyncio.current_task().cancelling())

        async def awaits():
            results.append(await create_task(commit()))
            await sleep(1000)

        results = []
        self.assertEqual(self.run_async(timed()), ("done", 0))
        self.check(awaits(), 2)
        self.assertEqual(results, [])  # Only a timeout takes its request back.

    def test_timeout_is_as_deep_as_where_it_was_entered(self):
        async def hasten(timeout):
            timeout.reschedule(now())
            await sleep(2)

        async def main():
            with self.assertRaises(TimeoutError):
                async with asyncio.timeout(None) as timeout:
                    await then_work(cleanup(hasten(timeout)))
            return now()

        self.assertAlmostEqual(self.run_async(main()), 2, delta=0.02)

    def test_long_chain_of_tasks(self):
        async def link(depth):
            await (create_task(link(depth - 1)) if depth
                   else cleanup(sleep(2)))

        self.check(link(sys.getrecursionlimit() // 3), 2.06)


class GracefulTests(TimeTestCase):
    def setUp(self):
        super().setUp()
        self.addCleanup(sys.set_graceful, sys.get_graceful())
        sys.set_graceful(True)

    def test_settling(self):
        async def aclose(wait):
            await wait

        async def close_generator(wait):
            async def generator():
                with contextlib.suppress(GeneratorExit):
                    yield
                await wait

            await anext(items := generator())
            await items.aclose()
            self.fail("went on")

        async def enter(wait):
            manager = contextlib.AsyncExitStack()
            manager.__class__ = type("Slow", (type(manager),), {
                "__aenter__": lambda self: wait()})
            async with manager:
                await sleep(1000)

        async def lock_wait():
            await (lock := asyncio.Lock()).acquire()
            await lock.acquire()

        for close in aclose, close_generator:
            self.check(then_work(close(sleep(1.04))), 1.04)
            self.check(close(stuck()), 1.05)
        self.check(enter(lambda: sleep(1.04)), 1.04)
        self.check(enter(stuck), 1.05)
        for wait in lock_wait, lambda: asyncio.Queue().get():
            self.check(enter(wait), 1)
        sys.set_graceful(False)
        self.check(then_work(aclose(sleep(1.04))), 1)

    def test_deadlines_stay_deadlines(self):
        # A timer's length is real time, next to none here: so, the patience.
        async def timed(body):
            with self.assertRaises(TimeoutError):
                async with asyncio.timeout(1):
                    await body()
            return now()

        async def block():
            with contextlib.uninterruptible():
                await sleep(1000)

        async def group():
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(cleanup(stuck()))

        sys.set_safe_interrupts(True, 1000, 100)
        for body, expected in [(lambda: cleanup(stuck()), 101),
                               (group, 101)]:
            self.assertAlmostEqual(self.run_async(timed(body)), expected,
                                   delta=0.02)
        sys.set_safe_interrupts(True, 500, 100)
        with self.assertLogs("asyncio"):
            self.assertAlmostEqual(self.run_async(timed(block)), 501,
                                   delta=0.02)
            self.check(cleanup(stuck()), 501)


class PropertyTests(TimeTestCase):
    def test_generated_programs(self):
        sys.set_safe_interrupts(True, 1000, 1000)
        for seed in range(5 if SLOW else 100):
            self.assertIsNone(
                cancel_programs.faults_in(seed, task_class=self.Task))

    def test_they_find_faults_with_the_mode_off(self):
        sys.set_safe_interrupts(False)
        with support.catch_unraisable_exception():
            self.assertTrue(any(map(cancel_programs.faults_in, range(5))))

    def test_generated_programs_do_what_they_do_with_the_mode_off(self):
        self.addCleanup(sys.set_graceful, sys.get_graceful())
        for seed in range(3 if SLOW else 60):
            self.assertIsNone(cancel_differential.fault_in(seed, self.Task))

    def test_that_finds_a_request_that_is_delivered_late(self):
        self.addCleanup(sys.set_graceful, sys.get_graceful())
        with support.swap_attr(asyncio.held_cancel._Held, "at_edge",
                               lambda *ignored: None):
            self.assertTrue(any(map(cancel_differential.fault_in, range(20))))


class PyLimitTests(LimitTests):
    Task = asyncio.tasks._PyTask


class PySourceTests(SourceTests):
    Task = asyncio.tasks._PyTask


class PyPropertyTests(PropertyTests):
    Task = asyncio.tasks._PyTask
