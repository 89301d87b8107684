"""contextlib: skipping with async generators, and forms in AsyncExitStack."""

import contextlib
import unittest

from .helpers import Boom, drive, manager_class, pause

__all__ = ["AsyncExitStackFormTests", "AsyncSkipTests"]


@contextlib.asynccontextmanager
async def never():
    await pause()
    return
    yield


class AsyncSkipTests(unittest.TestCase):
    def test_generator_that_does_not_yield_skips(self):
        async def use():
            async with never() as target:
                self.fail("the body ran")
            return target

        self.assertIs(drive(use()), StatementSkipped)

    def test_direct_callers_see_a_runtime_error(self):
        for coroutine in (
            never().__aenter__(),
            contextlib.AsyncExitStack().enter_async_context(never()),
        ):
            with self.assertRaisesRegex(RuntimeError, "didn't yield") as error:
                drive(coroutine)
            self.assertIs(type(error.exception), RuntimeError)

    def test_only_its_own_statement_is_skipped(self):
        class Stack(contextlib.AsyncExitStack):
            async def __aenter__(self):
                await self.enter_async_context(never())

        async def use():
            async with Stack():
                pass

        self.assertRaisesRegex(RuntimeError, "didn't yield", drive, use())

    def test_as_a_decorator(self):
        @never()
        async def function():
            self.fail("the body ran")

        self.assertIsNone(drive(function()))


class AsyncExitStackFormTests(unittest.TestCase):
    def test_every_form(self):
        seen = []
        error = Boom()

        async def none(self):
            seen.append(error)

        async def one(self, exc):
            seen.append(exc)

        async def three(self, t, exc, tb):
            seen.append(exc)

        forms = [{"__aexit__": none}, {"__aexit__": one}, {"__aexit__": three},
                 {"__aleave__": one}, {"__aleave__": one, "__aexit__": id}]

        async def use():
            async with contextlib.AsyncExitStack() as stack:
                for form in forms:
                    await stack.enter_async_context(manager_class(**form)())
                    stack.push_async_exit(manager_class(**form)())
                stack.enter_context(manager_class(__exit__=seen.append)())
                raise error

        self.assertRaises(Boom, drive, use())
        self.assertEqual(seen, [error] * (2 * len(forms) + 1))

    def test_aclose_calls_a_subclass_in_its_form(self):
        seen = []

        class Stack(contextlib.AsyncExitStack):
            async def __aexit__(self, exc):
                seen.append(exc)

        drive(Stack().aclose())
        self.assertEqual(seen, [None])
