"""Termination cannot be swallowed, and unwinds the tasks of an event loop."""

import subprocess

from .helpers import FOREVER
from .jobs import JobTestCase


class SwallowingTests(JobTestCase):
    LOOPS = ["""
        def loop():
            while True:
                try:
                    ready()
                except:
                    say("swallowed")
        """, """
        def job():
            with contextlib.suppress(BaseException):
                ready()
            say("swallowed")
        def loop():
            for _ in range(3):
                job()
        """, """
        def loop():
            for _ in range(3):
                try:
                    ready()
                finally:
                    say("swallowed")
                    continue
        """]

    def test_loop_meets_it_again(self):
        for loop in self.LOOPS:
            for call in "loop()", "threading.Thread(target=loop).start()":
                with self.subTest(loop, call=call):
                    self.assertEqual(self.terminate(loop + call),
                                     ["swallowed"])

    def test_shutdown_code_runs_undisturbed(self):
        self.assertEqual(self.terminate("""
            while True:
                try:
                    ready()
                except SystemExit:
                    for word in "ab":
                        say(word)
                    break
            for word in "cd":
                say(word)
            """), [*"abcd"])

    def test_handler_that_names_it_has_taken_charge(self):
        self.assertEqual(self.terminate("""
            for job in ready, lambda: say("drained"), lambda: say("all"):
                try:
                    job()
                except signal.Terminated:
                    pass
            """), ["drained", "all"])

    def test_unittest(self):
        self.assertEqual(self.terminate("""
            import unittest
            def tearDownModule():
                say("module")
            class Tests(unittest.TestCase):
                def test_a(self):
                    self.addCleanup(say, "cleanup")
                    ready()
                def test_b(self):
                    say("next")
                def tearDown(self):
                    say("tearDown")
                @classmethod
                def tearDownClass(cls):
                    say("class")
            unittest.main()
            """), ["tearDown", "cleanup", "class", "module"])

    def test_doctest(self):
        self.assertEqual(self.terminate("""
            import doctest
            doctest.run_docstring_examples(">>> ready()\\n>>> say(1)",
                                           globals())
            """), [])

    def test_wsgiref(self):
        self.assertEqual(self.terminate("""
            import wsgiref.handlers
            wsgiref.handlers.CGIHandler().run(lambda *ignored: ready())
            say("went-on")
            """), [])

    def test_prompts(self):
        for options in ["-i"], ["-m", "pdb", "-c", "continue"]:
            process = self.start("ready()", options=options,
                                 stdin=subprocess.PIPE)
            process.terminate()
            process.wait(FOREVER)  # With its input still open.
            self.assertEqual(self.finish(process), [])


WORKER = """
            import asyncio
            async def worker():
                try:
                    say("ready")
                    await asyncio.Future()
                finally:
                    await asyncio.sleep(0.01)
                    say("worker")
            loop = asyncio.new_event_loop()
"""


class EventLoopTests(JobTestCase):
    def test_asyncio_run_cancels_first(self):
        for ending in "raise", "pass":
            self.assertEqual(self.terminate(f"""
                import asyncio
                async def main():
                    try:
                        say("ready")
                        await asyncio.Future()
                    except asyncio.CancelledError:
                        await asyncio.sleep(0.01)
                        say("cancelled")
                        {ending}
                with cleaning("outer"):
                    asyncio.run(main())
                    say("carried-on")
                """), ["cancelled", "outer"])

    def test_run_until_complete(self):
        self.assertEqual(self.terminate(WORKER + """
            with cleaning("outer"):
                loop.run_until_complete(worker())
            """), ["worker", "outer"])

    def test_run_forever(self):
        for ending, expected in [
            ("pass", ["outer", "worker"]),
            ("loop.close()", ["worker", "outer"]),
            ("task.cancel(); loop.run_until_complete(asyncio.wait([task]))",
             ["worker", "outer"]),
        ]:
            self.assertEqual(self.terminate(WORKER + f"""
            task = loop.create_task(worker())
            try:
                loop.run_forever()
            finally:
                {ending}
                say("outer")
            """), expected)

    def test_task_that_swallows_its_cancellation(self):
        self.assertEqual(self.terminate("""
            import asyncio
            async def main():
                while True:
                    try:
                        say("ready")
                        await asyncio.Future()
                    except BaseException:
                        say("swallowed")
            asyncio.run(main())
            """), ["swallowed"])

    def test_coroutine_that_blocks_its_loop(self):
        self.assertEqual(self.terminate("""
            import asyncio
            async def main():
                with cleaning("main"):
                    ready()
            asyncio.run(main())
            """, patience=0.1), ["main"])
