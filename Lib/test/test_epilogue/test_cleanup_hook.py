"""f_in_cleanup, the cleanup hook and inspect's functions (PEP 419)."""

import contextlib
import inspect
import io
import pdb
import signal
import sys
import textwrap
import threading
import traceback
import unittest

from test.support import script_helper, threading_helper

from . import programs
from .helpers import HOT, SLOW, Boom, count, manager_class, pause


def cleanup(body=int):
    try:
        pass
    finally:
        body()


class CountTests(unittest.TestCase):
    def test_generated_programs_match_the_model(self):
        behaviours = [*programs.BEHAVIOURS, "skip"]
        self.addCleanup(sys.setcleanuphook, None)
        events = []

        def hook(frame):
            if frame.f_code.co_filename == "<generated>":
                events.append(("hook", frame.f_in_cleanup))

        deepest = 0
        for seed in range(100 if SLOW else 1000):
            is_async, program = programs.generate(seed, behaviours)
            source = programs.render(is_async, program)
            events.clear()
            sys.setcleanuphook(hook)
            programs.run(source, events, lambda frame: frame.f_in_cleanup)
            sys.setcleanuphook(None)
            self.assertEqual(events, programs.Model(program).events,
                             f"seed {seed}:\n{source}")
            deepest = max(deepest, *(depth for _, depth in events))
        self.assertGreaterEqual(deepest, 3)

    def test_read_only(self):
        with self.assertRaises(AttributeError):
            sys._getframe().f_in_cleanup = 1

    def test_target_is_bound_in_setup(self):
        counts = {}
        with contextlib.nullcontext() as counts[count()]:
            self.assertEqual((list(counts), count()), ([1], 0))

    def test_callees_have_their_own_count(self):
        seen = []
        cleanup(lambda: seen.append((count(), sys._getframe(1).f_in_cleanup)))
        self.assertEqual(seen, [(0, 1)])

    def test_finished_frames(self):
        try:
            cleanup(lambda: 1 / 0)
        except ZeroDivisionError as exc:
            self.assertEqual(exc.__traceback__.tb_next.tb_frame.f_in_cleanup,
                             0)

        def generator():
            try:
                pass
            finally:
                yield

        running = generator()
        frame = running.gi_frame
        self.assertEqual(frame.f_in_cleanup, 0)
        next(running)
        self.assertEqual(frame.f_in_cleanup, 1)
        running.close()
        self.assertEqual(frame.f_in_cleanup, 0)

    @threading_helper.requires_working_threading()
    def test_another_threads_frame(self):
        barrier, frames = threading.Barrier(2), []

        def body():
            frames.append(sys._getframe(1))
            barrier.wait()
            barrier.wait()

        with threading_helper.start_threads(
                [threading.Thread(target=cleanup, args=[body])]):
            barrier.wait()
            inside = frames[0].f_in_cleanup
            barrier.wait()
        self.assertEqual((inside, frames[0].f_in_cleanup), (1, 0))

    def trace(self, function, jump_from=None, jump_to=None):
        """Return (line, count) for each line event, with the hook's calls."""
        first, events = function.__code__.co_firstlineno, []
        jumps = {jump_from: jump_to}

        def trace(frame, event, arg):
            if frame.f_code is not function.__code__:
                return None
            if event == "line":
                if target := jumps.pop(frame.f_lineno - first, None):
                    frame.f_lineno = first + target
                events.append((frame.f_lineno - first, frame.f_in_cleanup))
            return trace

        previous = sys.gettrace()
        sys.setcleanuphook(lambda frame: events.append("hook"))
        sys.settrace(trace)
        function()
        sys.settrace(previous)
        sys.setcleanuphook(None)
        return events

    def test_first_statement_of_finally_is_inside(self):
        def function():
            try:
                pass
            finally:
                pass

        self.assertEqual(self.trace(function),
                         [(1, 0), (2, 0), (4, 1), "hook"])

    def test_debugger_jumps(self):
        def function():
            id(1)
            try:
                id(3)
            finally:
                id(5)
                id(6)
            id(7)

        self.assertEqual(self.trace(function, 1, 6), [(6, 1), "hook", (7, 0)])
        self.assertEqual(self.trace(function, 6, 7)[-3:],
                         [(5, 1), "hook", (7, 0)])

    def test_jump_out_of_a_with(self):
        def function():
            with contextlib.nullcontext():
                id(2)
            id(3)

        self.assertEqual(self.trace(function, 2, 3), [(1, 1), "hook", (3, 0)])

    def test_jumps_in_pdb(self):
        def function():
            counts.append(count())
            try:
                counts.append("skipped")
            finally:
                counts.append(count())
                counts.append("skipped")
            with contextlib.nullcontext():
                counts.append("skipped")
            counts.append(count())

        counts, first = [], function.__code__.co_firstlineno
        commands = (f"next\njump {first + 5}\nnext\njump {first + 7}\n"
                    f"next\njump {first + 9}\ncontinue\n")
        self.addCleanup(sys.settrace, sys.gettrace())
        pdb.Pdb(stdin=io.StringIO(commands), stdout=io.StringIO(),
                nosigint=True, readrc=False).runcall(function)
        self.assertEqual(counts, [0, 1, 0])


class HookTests(unittest.TestCase):
    def setUp(self):
        self.addCleanup(sys.setcleanuphook, None)

    def raising_hook(self, function):
        """Call function with a hook that raises; return the exception."""
        def hook(frame):
            raise Boom

        sys.setcleanuphook(hook)
        try:
            function()
        except Boom as exc:
            self.assertIsNone(sys.getcleanuphook())
            return exc
        self.fail("the hook did not raise")

    def test_set_and_get(self):
        self.assertIsNone(sys.getcleanuphook())
        sys.setcleanuphook(id)
        with self.assertRaisesRegex(TypeError, "callable or None, not int"):
            sys.setcleanuphook(1)
        self.assertIs(sys.getcleanuphook(), id)
        sys.setcleanuphook(None)
        self.assertIsNone(sys.getcleanuphook())

    def test_audit_event(self):
        result = script_helper.assert_python_ok("-c", textwrap.dedent("""
            import sys
            sys.addaudithook(lambda event, args: "cleanup" in event
                                                 and print(event, args))
            sys.setcleanuphook(id)
            """))
        self.assertEqual(result.out.strip(),
                         b"sys.setcleanuphook (<built-in function id>,)")

    @threading_helper.requires_working_threading()
    def test_belongs_to_a_thread(self):
        seen = []

        def other():
            seen.append(sys.getcleanuphook())
            cleanup()
            sys.setcleanuphook(id)

        def hook(frame):
            if frame.f_code is cleanup.__code__:
                seen.append("hook")

        sys.setcleanuphook(hook)
        with threading_helper.start_threads([threading.Thread(target=other)]):
            pass
        self.assertEqual(seen, [None])
        self.assertIs(sys.getcleanuphook(), hook)

    def test_set_in_hot_code(self):
        frames = []
        for i in range(HOT * 100):
            try:
                if i == HOT * 100 - 3:
                    sys.setcleanuphook(frames.append)
            finally:
                pass
        sys.setcleanuphook(None)
        self.assertEqual(frames, [sys._getframe()] * 3)
        frames.clear()

    def test_not_called_for_cleanup_inside_the_hook(self):
        calls = []
        sys.setcleanuphook(lambda frame: calls.append(cleanup()))
        cleanup()
        sys.setcleanuphook(None)
        self.assertEqual(len(calls), 1)

    def test_called_when_a_generator_is_closed_in_cleanup(self):
        def generator():
            try:
                pass
            finally:
                yield

        running, calls = generator(), []
        next(running)
        sys.setcleanuphook(lambda frame: calls.append(frame.f_code.co_name))
        running.close()
        sys.setcleanuphook(None)
        self.assertEqual(calls, ["generator"])

    def test_exception_in_flight_is_the_context(self):
        self.assertIsNone(self.raising_hook(cleanup).__context__)
        exc = self.raising_hook(lambda: cleanup(lambda: 1 / 0))
        self.assertIsInstance(exc.__context__, ZeroDivisionError)
        names = [f.name for f in traceback.extract_tb(exc.__traceback__)]
        self.assertEqual(names[-2:], ["cleanup", "hook"])

    def test_raises_inside_the_body_after_setup(self):
        seen = []

        def function():
            with manager_class(__leave__=lambda self, exc: seen.append(exc))():
                seen.append("body")

        self.assertEqual([self.raising_hook(function)], seen)

    def test_traceback_has_a_line_where_branches_meet(self):
        def function(flag=False):
            try:
                pass
            finally:
                if flag:
                    id(0)
            return flag

        exc = self.raising_hook(function)
        self.assertIsInstance(exc.__traceback__.tb_next.tb_lineno, int)

    def test_sigint_handler_in_the_style_of_pep_419(self):
        def hook(frame):
            if inspect.getcleanupframe(frame) is None:
                raise KeyboardInterrupt

        def handler(signum, frame):
            if inspect.getcleanupframe(frame) is None:
                raise KeyboardInterrupt
            sys.setcleanuphook(hook)

        def body():
            signal.raise_signal(signal.SIGINT)
            cleanup()
            log.append("finished")

        self.addCleanup(signal.signal, signal.SIGINT,
                        signal.signal(signal.SIGINT, handler))
        log = []
        self.assertRaises(KeyboardInterrupt, cleanup, body)
        cleanup()
        self.assertEqual(log, ["finished"])


class InspectTests(unittest.TestCase):
    def test_frames(self):
        def body():
            frame = sys._getframe()
            self.assertFalse(inspect.isframeincleanup(frame))
            self.assertTrue(inspect.isframeincleanup(frame.f_back))
            self.assertIs(inspect.getcleanupframe(frame), frame.f_back)

        cleanup(lambda: cleanup(body))
        self.assertIsNone(inspect.getcleanupframe(sys._getframe()))

    def test_chains(self):
        def generator():
            try:
                yield
            finally:
                yield

        class Awaitable:
            def __await__(self):
                yield from inner

        async def agen():
            yield await Awaitable()

        async def coroutine():
            await anext(middle, None)

        inner, middle = generator(), agen()
        outer = coroutine()
        outer.send(None)
        self.assertIsNone(inspect.getcleanupframe(outer))
        outer.send(None)
        for link in outer, middle, inner:
            self.assertIs(inspect.getcleanupframe(link), inner.gi_frame)
            self.assertEqual(inspect.isframeincleanup(link), link is inner)
        self.assertRaises(StopIteration, outer.send, None)
        self.assertIsNone(inspect.getcleanupframe(outer))
        self.assertFalse(inspect.isframeincleanup(outer))

    def test_own_frames_of_coroutines_and_async_generators(self):
        async def agen():
            try:
                pass
            finally:
                yield await pause()

        async def coroutine():
            try:
                pass
            finally:
                await anext(inner)

        inner, outer = agen(), coroutine()
        outer.send(None)
        self.assertTrue(inspect.isframeincleanup(outer))
        self.assertTrue(inspect.isframeincleanup(inner))
        self.assertIs(inspect.getcleanupframe(outer), inner.ag_frame)
        self.assertRaises(StopIteration, outer.send, None)

    def test_other_objects(self):
        for function in inspect.isframeincleanup, inspect.getcleanupframe:
            with self.assertRaisesRegex(TypeError, "not int"):
                function(1)
