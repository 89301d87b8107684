"""The exit stacks take managers in one method."""

import contextlib
import unittest

from .helpers import Boom, drive
from .test_with_generators import define

__all__ = ["WithMethodStackTests"]

NUMBERED = ("log.append(n := len(log))\ntry: yield n\n"
            "except Boom: pass\nlog.append(n)")


class WithMethodStackTests(unittest.TestCase):
    def test_each_stack_has_its_own_entry(self):
        manager, log = define(NUMBERED)
        first, second = contextlib.ExitStack(), contextlib.ExitStack()
        self.assertEqual(
            [first.enter_context(manager), second.enter_context(manager)],
            [0, 1])
        with first:
            raise Boom
        second.close()
        self.assertEqual(log, [0, 1, 0, 1])

    def test_async_stack(self):
        async def use():
            stacks = [contextlib.AsyncExitStack() for _ in range(2)]
            for stack in stacks:
                await stack.enter_async_context(manager)
            for stack in stacks:
                async with stack:
                    raise Boom

        manager, log = define(NUMBERED, is_async=True)
        drive(use())
        self.assertEqual(log, [0, 1, 0, 1])

    def test_push_after_a_direct_enter(self):
        manager, log = define(NUMBERED)
        with contextlib.ExitStack() as stack:
            manager.__enter__()
            stack.push(manager)
        self.assertEqual(log, [0, 0])

    def test_direct_async_calls(self):
        async def use():
            await manager.__aenter__()
            return await manager.__aexit__(Boom, Boom(), None)

        manager, log = define(NUMBERED, is_async=True)
        self.assertEqual((drive(use()), log), (True, [0, 0]))

    def test_not_yielding_is_an_error_for_a_stack(self):
        with self.assertRaisesRegex(RuntimeError, "didn't yield"):
            contextlib.ExitStack().enter_context(define("return\nyield")[0])

    def test_unittest(self):
        manager, log = define(NUMBERED)
        case = unittest.TestCase()
        self.assertEqual(case.enterContext(manager), 0)
        case.doCleanups()
        self.assertEqual(log, [0, 0])
