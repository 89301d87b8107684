"""Task cancellation that waits for cleanup."""

import asyncio
import contextlib
import sys
import unittest
from asyncio import CancelledError

from test import support

from .helpers import FOREVER, Boom, set_mode

support.requires_working_socket(module=True)


def tearDownModule():
    asyncio.set_event_loop_policy(None)


async def settle():
    for _ in range(10):
        await asyncio.sleep(0)


async def forever():
    await asyncio.Future()


class CancellationTests:
    eager = False

    def setUp(self):
        set_mode(self, True, float("inf"), FOREVER)
        self.log = []

    async def asyncSetUp(self):
        self.gate = asyncio.Event()
        asyncio.get_running_loop().set_task_factory(
            lambda loop, coro, **options: self.Task(
                coro, loop=loop, eager_start=self.eager, **options))

    async def work(self):
        await self.gate.wait()
        self.log.append("cleaned")

    async def cleanup(self, body=None):
        try:
            pass
        finally:
            await (body or self.work)()

    async def start(self, *steps):
        async def run():
            for step in steps:
                await step()
        task = asyncio.create_task(run())
        await settle()
        return task

    async def finish(self, task, *expected):
        """Let cleanup end; check the log, and that task was cancelled."""
        await settle()
        self.gate.set()
        await settle()
        self.assertEqual(self.log, list(expected))
        self.assertTrue(task.cancelled(), task)

    async def test_what_holds(self):
        test = self

        class Manager(contextlib.AbstractAsyncContextManager):
            async def __aleave__(self, exc):
                await test.work()

        class Wrapper:
            def __await__(self):
                return test.cleanup().__await__()

        class GeneratorWrapper:
            def __await__(self):
                yield from Wrapper().__await__()

        async def agen():
            yield await self.cleanup()

        @contextlib.asynccontextmanager
        async def generated():
            yield
            await self.work()

        async def use(manager):
            async with manager:
                pass

        async def reraises():
            with contextlib.suppress(Boom):
                try:
                    raise Boom
                except Boom:
                    await self.work()
                    raise

        async def block():
            with contextlib.uninterruptible():
                await self.work()

        def stack():
            stack = contextlib.AsyncExitStack()
            stack.push_async_callback(self.work)
            return stack

        async def iterate():
            async for _ in agen():
                pass

        for i, step in enumerate([
            self.cleanup, reraises, block, Wrapper, GeneratorWrapper, iterate,
            lambda: use(Manager()), lambda: use(generated()),
            lambda: use(stack()), lambda: stack().aclose(),
        ]):
            with self.subTest(i):
                self.gate.clear()
                self.log.clear()
                task = await self.start(step, forever)
                self.assertTrue(task.cancel("why"))
                await self.finish(task, "cleaned")
                self.assertEqual(task.cancelling(), 1)
                with self.assertRaisesRegex(CancelledError, "^why$"):
                    await task

    async def test_what_does_not_hold(self):
        test = self

        class Entering(contextlib.AbstractAsyncContextManager):
            __aleave__ = id

            async def __aenter__(self):
                await test.work()

        class Opaque:
            def __await__(self):
                return map(lambda x: x, hidden)  # noqa: C417

        async def enter():
            async with Entering():
                pass

        async def block():
            with contextlib.interruptible():
                await self.work()

        hidden = self.cleanup().__await__()
        for step in self.work, enter, lambda: self.cleanup(block), Opaque:
            self.gate.clear()
            task = await self.start(step)
            task.cancel()
            await self.finish(task)

    async def test_mode_off(self):
        sys.set_safe_interrupts(False)
        task = await self.start(self.cleanup)
        task.cancel()
        await self.finish(task)

    async def test_task_that_ends_first_is_cancelled(self):
        task = await self.start(self.cleanup)
        task.cancel()
        await self.finish(task, "cleaned")

    async def test_no_statement_runs_after_the_cleanup(self):
        async def publish():
            self.log.append("published")

        task = await self.start(self.cleanup, publish)
        task.cancel()
        await self.finish(task, "cleaned")

    async def test_error_that_leaves_the_cleanup_is_its_context(self):
        async def fail():
            await self.work()
            raise Boom

        task = await self.start(lambda: self.cleanup(fail))
        task.cancel()
        await self.finish(task, "cleaned")
        with self.assertRaises(CancelledError) as caught:
            await task
        self.assertIsInstance(caught.exception.__context__, Boom)

    async def test_raised_in_the_guard_that_a_gap_leads_to(self):
        async def take():
            await self.cleanup()
            return "taken"

        async def guarded():
            resource = await take()
            try:
                self.log.append("used")
            finally:
                self.log.append(resource)

        async def handed_over():
            async with contextlib.AsyncExitStack() as stack:
                resource = await take()
                stack.callback(self.log.append, resource)
                self.log.append("used")

        async def branches_off():
            if await take() is None:
                try:
                    pass
                finally:
                    self.log.append("unreachable")
            self.log.append("used")

        for step, log in [(guarded, ["taken"]), (handed_over, ["taken"]),
                          (branches_off, [])]:
            self.gate.clear()
            self.log.clear()
            task = await self.start(step)
            task.cancel()
            await self.finish(task, "cleaned", *log)

    async def test_one_handler_takes_two_requests_as_on_stock(self):
        async def stop():
            try:
                try:
                    await forever()
                finally:
                    await self.work()
            except CancelledError:
                await settle()
                return "stopped"

        task = asyncio.create_task(stop())
        for _ in range(2):
            await settle()
            task.cancel()
        self.gate.set()
        self.assertEqual((await task, self.log), ("stopped", ["cleaned"]))

    async def test_delivered_only_once(self):
        async def survive():
            with contextlib.suppress(CancelledError):
                await self.cleanup()
            await settle()

        task = await self.start(survive)
        task.cancel()
        self.gate.set()
        self.assertIsNone(await task)

    async def test_task_cancels_itself_before_cleanup(self):
        async def cancel():
            asyncio.current_task().cancel()

        await self.finish(await self.start(cancel, self.cleanup, forever),
                          "cleaned")

    async def test_cancel_when_about_to_wake(self):
        async def twice():
            await self.work()
            await asyncio.sleep(0)
            self.log.append("again")

        task = await self.start(lambda: self.cleanup(twice), forever)
        self.gate.set()
        task.cancel()
        await self.finish(task, "cleaned", "again")

    async def test_uncancel_withdraws_it(self):
        task = await self.start(self.cleanup, settle)
        task.cancel()
        self.assertEqual(task.uncancel(), 0)
        self.gate.set()
        self.assertIsNone(await task)

    async def test_repeat_leaves_only_the_patience(self):
        for patience, expected in (FOREVER, ["cleaned"]), (0, []):
            sys.set_safe_interrupts(True, float("inf"), patience)
            self.gate.clear()
            self.log.clear()
            task = await self.start(self.cleanup)
            task.cancel()
            task.cancel()
            await self.finish(task, *expected)
            self.assertEqual(task.cancelling(), 2)

    async def test_grace_period_reaches_an_awaited_task(self):
        sys.set_safe_interrupts(True, 0.01, FOREVER)
        child = await self.start(self.cleanup)
        task = await self.start(lambda: self.cleanup(lambda: child))
        task.cancel()
        with self.assertLogs("asyncio") as logs:
            await asyncio.wait([task])
        self.assertRegex(logs.output[0], r"grace has run out(?s:.*)in cleanup")
        await self.finish(child)

    async def test_timeout_waits_and_then_fires(self):
        async def timed(after):
            async with asyncio.timeout(0):
                await self.cleanup()
                await after()

        async def nothing():
            pass

        async def run():
            with self.assertRaises(TimeoutError):
                await timed(forever)
            # A block that ends before its next await has not timed out.
            self.gate.clear()
            asyncio.get_running_loop().call_later(0.01, self.gate.set)
            await timed(nothing)
            await settle()

        task = await self.start(run)
        self.gate.set()
        await task
        self.assertEqual((self.log, task.cancelling()), (["cleaned"] * 2, 0))

    async def test_blocks_opened_inside_cleanup_still_cancel(self):
        async def fail():
            await asyncio.sleep(0)
            raise Boom

        async def body():
            await opened.wait()
            with self.assertRaises(TimeoutError):
                await asyncio.wait_for(forever(), 0.001)
            with self.assertRaises(TimeoutError):
                async with asyncio.timeout(0):
                    await self.cleanup(settle)
                    await forever()
            await self.work()

        async def group():
            with self.assertRaises(ExceptionGroup):
                async with asyncio.TaskGroup() as tasks:
                    tasks.create_task(fail())
                    await forever()

        opened = asyncio.Event()
        task = await self.start(lambda: self.cleanup(body), forever)
        task.cancel()
        opened.set()
        self.gate.set()
        await asyncio.wait([task])
        await self.finish(task, "cleaned")
        self.assertEqual(task.cancelling(), 1)
        await (await self.start(lambda: self.cleanup(group)))

    async def test_cancel_during_a_timeouts_cleanup_is_not_lost(self):
        async def timed():
            async with asyncio.timeout(0):
                try:
                    await forever()
                finally:
                    await self.work()

        task = await self.start(timed)
        task.cancel("why")
        await self.finish(task, "cleaned")
        with self.assertRaisesRegex(CancelledError, "^why$"):
            await task

    async def test_gather_and_shield(self):
        task = await self.start(
            lambda: asyncio.gather(self.cleanup(), self.cleanup()))
        task.cancel()
        await self.finish(task, "cleaned", "cleaned")
        self.gate.clear()
        task = await self.start(lambda: asyncio.shield(self.cleanup()))
        task.cancel()
        await settle()
        self.assertTrue(task.done())
        await self.finish(task, *["cleaned"] * 3)

    async def test_nested_task_groups(self):
        async def group(depth):
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(forever())
                tasks.create_task(self.cleanup())
                if depth:
                    tasks.create_task(group(depth - 1))

        task = await self.start(lambda: group(2))
        task.cancel()
        await self.finish(task, *["cleaned"] * 3)

    async def test_failing_child_waits_for_the_bodys_cleanup(self):
        async def fail():
            await asyncio.sleep(0)
            raise Boom

        async def group():
            with self.assertRaises(ExceptionGroup):
                async with asyncio.TaskGroup() as tasks:
                    tasks.create_task(fail())
                    await self.cleanup()
            await settle()

        task = await self.start(group)
        self.gate.set()
        await task
        self.assertEqual((self.log, task.cancelling()), (["cleaned"], 0))


class CTaskTests(CancellationTests, unittest.IsolatedAsyncioTestCase):
    Task = asyncio.tasks._CTask


class PyTaskTests(CancellationTests, unittest.IsolatedAsyncioTestCase):
    Task = asyncio.tasks._PyTask


class EagerCTaskTests(CTaskTests):
    eager = True


class EagerPyTaskTests(PyTaskTests):
    eager = True


class RunTests(unittest.TestCase):
    def test_shutdown_lets_cleanup_finish(self):
        log = []

        async def child():
            try:
                pass
            finally:
                await settle()
                log.append("cleaned")
            await forever()

        async def parent():
            async with asyncio.TaskGroup() as group:
                await group.create_task(child())

        async def main():
            task = asyncio.create_task(parent())
            await asyncio.sleep(0)
            await asyncio.sleep(0)
            return task

        set_mode(self, True, float("inf"))
        self.assertTrue(asyncio.run(main()).cancelled())
        self.assertEqual(log, ["cleaned"])

    def test_dropped_generators_finish_closing(self):
        async def source():
            try:
                yield
            except GeneratorExit:
                await settle()
                log.append("closed")

        async def relay(depth):
            async for item in relay(depth - 1) if depth else source():
                yield item

        async def main():
            async for _ in relay(3):
                break

        log = []
        set_mode(self, True, float("inf"))
        asyncio.run(main())
        self.assertEqual(log, ["closed"])
