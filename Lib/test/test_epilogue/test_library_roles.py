"""The tables of roles name real functions, and others can be marked."""

import asyncio
import contextlib
import fnmatch
import importlib
import inspect
import signal
import unittest
from _cleanup_roles import PACKAGES
from _epilogue import list_roles
from contextlib import interruptible, uninterruptible

from test.support import import_helper

from .helpers import FOREVER, code_objects, set_mode


def tearDownModule():
    asyncio.set_event_loop_policy(None)


class TableTests(unittest.TestCase):
    def test_every_entry_names_a_function_and_its_span(self):
        import_helper.import_module("multiprocessing.synchronize")
        entries = [entry for entry in list_roles()
                   if entry[0] not in ("*", *PACKAGES)]
        self.assertGreater(len(entries), 50)
        for name, qualname, first, last in entries:
            with self.subTest(f"{name}.{qualname}"):
                spec = importlib.import_module(name).__spec__
                found = [code for code
                         in code_objects(spec.loader.get_code(name))
                         if fnmatch.fnmatchcase(code.co_qualname, qualname)]
                self.assertTrue(found)
                if first is not None:
                    self.assertTrue(any({first, last} <= {*code.co_names}
                                        for code in found))


class MarkTests(unittest.TestCase):
    def setUp(self):
        set_mode(self, True, FOREVER, FOREVER)
        self.addCleanup(signal.signal, signal.SIGINT, signal.signal(
            signal.SIGINT, signal.default_int_handler))

    def test_function_itself_is_marked(self):
        def depth():
            return inspect.getcleanupdepth()

        outside = depth()
        self.assertIs(uninterruptible.function(depth), depth)
        self.assertEqual(depth(), outside + 1)
        self.assertIs(interruptible.function(depth), depth)
        with uninterruptible():
            self.assertEqual(depth(), 0)

    def test_interrupt(self):
        def work():
            signal.raise_signal(signal.SIGINT)
            log.append("finished")

        log = []
        with self.assertRaises(KeyboardInterrupt):
            uninterruptible.function(work)()
        with self.assertRaises(KeyboardInterrupt), uninterruptible():
            interruptible.function(work)()
        self.assertEqual(log, ["finished"])

    def test_cancellation(self):
        async def work():
            await asyncio.sleep(0)
            await asyncio.sleep(0)
            log.append("finished")

        async def job(block):
            with block:
                await work()
            log.append("went on")

        async def main(block):
            task = asyncio.create_task(job(block))
            await asyncio.sleep(0)
            task.cancel()
            await asyncio.wait([task])
            return task.cancelled()

        log = []
        for mark, block in [(uninterruptible, contextlib.nullcontext()),
                            (interruptible, uninterruptible())]:
            mark.function(work)
            self.assertTrue(asyncio.run(main(block)))
        self.assertEqual(log, ["finished"])

    def test_only_python_functions_can_be_marked(self):
        for mark in uninterruptible, interruptible:
            for other in len, int, None:
                self.assertRaisesRegex(TypeError, "function", mark.function,
                                       other)
