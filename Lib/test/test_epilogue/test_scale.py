"""Very large and very deep programs.  "make bench" measures how they scale."""

import inspect
import sys

from test import support

from .helpers import (
    SLOW,
    InterruptTestCase,
    count,
    interrupt,
    manager_class,
    pause,
)

SIZE = 1000 if SLOW else 10_000


class ScaleTests(InterruptTestCase):
    def define(self, source):
        scope = {"manager": manager_class(__leave__=lambda self, exc: None)(),
                 "count": count, "log": self.log}
        exec(source, scope)
        return scope["f"]

    def test_nesting_at_the_compilers_limit(self):
        def nested(depth):
            return self.define(
                f"def f():\n with {', '.join(['manager'] * depth)}:\n"
                f"  try: pass\n  finally: return count()")

        depth = 1
        with self.assertRaisesRegex(SyntaxError, "too many statically nested"):
            while True:
                self.assertEqual(nested(depth)(), 1)
                depth += 1
        self.assertGreaterEqual(depth, 20)

    def test_many_statements(self):
        function = self.define(
            "def f():\n" + " with manager as m: log.append(count())\n" * SIZE)
        sys.setcleanuphook(lambda frame: self.log.append("hook"))
        function()
        sys.setcleanuphook(None)
        self.assertEqual(self.log, ["hook", 0, "hook"] * SIZE)

    def test_deep_await_chain(self):
        async def chain(depth):
            if depth:
                return await chain(depth - 1)
            try:
                pass
            finally:
                await pause()
                interrupt()
                self.log.append("cleaned")

        with support.infinite_recursion(SIZE + 100):
            coroutine = chain(SIZE)
            coroutine.send(None)
            self.assertEqual(inspect.getcleanupdepth(coroutine), 1)
            self.assertEqual(
                inspect.getcleanupframe(coroutine).f_locals["depth"], 0)
            self.check(lambda: coroutine.send(None), "cleaned")
