"""Shim frames, incomplete frames and shutdown do not crash the interpreter.

"make test-stock" and "make fuzz" also compare these programs with stock.
"""

import textwrap
import unittest

from test import support
from test.support.script_helper import assert_python_ok

from . import hazards
from .helpers import SLOW

COUNT = 60 if SLOW else 600


class GeneratedTests(unittest.TestCase):
    def run_programs(self, count, *options):
        result = assert_python_ok(hazards.__file__, "0", str(count), *options)
        return result.out.splitlines()

    def test_watching_changes_nothing(self):
        plain = self.run_programs(COUNT, "--skips")
        self.assertEqual(len(plain), COUNT)
        self.assertEqual(self.run_programs(COUNT, "--skips", "--watched"),
                         plain)

    @support.requires_fork()
    def test_in_the_last_finalizers(self):
        for options in [], ["--skips", "--watched"]:
            reports = self.run_programs(COUNT // 3, "--at-exit", *options)
            self.assertEqual(len(reports), COUNT // 3)


class ShutdownTests(unittest.TestCase):
    def at_shutdown(self, setup, statement, *options):
        """Run statement once the globals of every module are cleared."""
        source = textwrap.dedent(setup) + textwrap.dedent(f"""
            import os, sys
            class Late:
                def __del__(self, write=os.write, x=x):
                    {statement}
                    write(1, b"done")
            sys.late = Late()
            sys.late.modules = [*sys.modules.values()]
            """)
        result = assert_python_ok(*options, "-c", source)
        self.assertEqual(result.out, b"done", result.err)

    def test_wrappers_of_locks_and_files(self):
        for setup in (
            "import threading; x = threading.Condition()",
            "import tempfile; x = tempfile.NamedTemporaryFile()",
            "import multiprocessing.util as u; x = u.ForkAwareThreadLock()",
        ):
            with self.subTest(setup):
                self.at_shutdown(setup, "with x: pass")

    def test_exit_stack(self):
        self.at_shutdown("""
            import contextlib
            x = contextlib.ExitStack()
            x.__class__ = type("Stack", (contextlib.ExitStack,),
                               {"__exit__": lambda self, exc: None})
            """, "x.close()")

    def test_task_cancel(self):
        for cls in "Task", "tasks._PyTask":
            for options in [], ["-X", "safe_interrupts"]:
                with self.subTest(cls=cls, options=options):
                    self.at_shutdown(f"""
                        import asyncio
                        x = asyncio.{cls}(asyncio.sleep(1),
                                          loop=asyncio.new_event_loop())
                        """, "x.cancel(); assert not x.uncancel()", *options)
