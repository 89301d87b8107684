"""The fast paths of "with" give the slow path's result."""

import dis
import gc
import sys
import threading
import time
import traceback
import unittest
import weakref

from test import support
from test.support import import_helper, threading_helper

from .helpers import HOT, Boom, manager_class

__all__ = ["FastPathTests"]


def heated(manager):
    """Return a fresh function that uses a manager, specialised for this."""
    scope = {}
    exec("def use(manager, body=int):\n"
         "    with manager as value:\n"
         "        body()\n"
         "    return value", scope)
    for _ in range(HOT):
        scope["use"](manager)
    return scope["use"]


class FastPathTests(unittest.TestCase):
    def setUp(self):
        self.log = log = []

        class Manager:
            def __enter__(self):
                return "entered"

            def __exit__(self, t, e, tb):
                log.append("exit")

        self.cls = Manager
        self.use = heated(Manager())
        log.clear()

    @support.requires_specialization
    def test_the_exit_call_is_specialised_privately(self):
        names = [i.opname
                 for i in dis.get_instructions(self.use, adaptive=True)]
        self.assertIn("WITH_EXIT_CALL", names)
        names = [i.opname for i in dis.get_instructions(self.use)]
        self.assertNotIn("WITH_EXIT_CALL", names)

    def test_class_changes(self):
        derived = type("Derived", (self.cls,), {})()
        self.use(derived)
        self.cls.__enter__ = lambda _: "changed"
        self.cls.__leave__ = lambda _, exc: self.log.append("leave")
        self.assertEqual(self.use(derived), "changed")
        del self.cls.__leave__, self.cls.__exit__
        self.assertRaises(TypeError, self.use, derived)
        type(derived).__bases__ = (
            manager_class(__exit__=lambda _: self.log.append("base")),)
        self.use(derived)
        self.assertEqual(self.log, ["exit", "leave", "base"])

    def test_exit_is_bound_before_the_body(self):
        self.use(self.cls(), lambda: delattr(self.cls, "__exit__"))
        self.assertEqual(self.log, ["exit"])

    def test_code_and_defaults_change(self):
        log = self.log

        def one(self, exc):
            log.append((exc,))

        def four(self, t, e, tb, extra):
            log.append(extra)

        exit, manager = self.cls.__exit__, self.cls()
        exit.__code__ = one.__code__
        self.use(manager)
        exit.__code__ = four.__code__
        self.assertRaises(TypeError, self.use, manager)
        exit.__defaults__ = ("default",)
        self.use(manager)
        self.assertEqual(log, [(None,), "default"])
        self.cls.__enter__.__code__ = (lambda self, x: x).__code__
        self.assertRaises(TypeError, self.use, manager)
        self.cls.__enter__.__defaults__ = (5,)
        self.assertEqual(self.use(manager), 5)

    def test_methods_with_cells_and_generators(self):
        def enter(self):
            yield lambda: self

        cls = manager_class(__enter__=enter,
                            __exit__=lambda self, *args: lambda: (self, args))
        manager = cls()
        self.assertIs(next(heated(manager)(manager))(), manager)

    def test_polymorphic_site(self):
        lock = threading.Lock()
        # More classes than the cache has entries.
        classes = [manager_class(__leave__=lambda _, exc, i=i:
                                 self.log.append(i)) for i in range(300)]
        for _ in range(3):
            self.log.clear()
            for cls in classes:
                self.use(cls())
                self.assertIs(self.use(lock), True)
            self.assertEqual(self.log, list(range(300)))

    def test_c_method_of_another_type(self):
        self.cls.__exit__ = threading.Lock.__exit__
        with self.assertRaisesRegex(TypeError, "doesn't apply"):
            self.use(self.cls())

    def test_error_from_a_c_exit(self):
        lock = threading.Lock()
        with self.assertRaisesRegex(RuntimeError, "unlocked lock"):
            heated(lock)(lock, lock.release)

    def test_recursion_limit(self):
        entered = []
        self.cls.__enter__ = lambda _: entered.append(1)

        def recurse():
            self.use(self.cls(), recurse)

        with support.infinite_recursion(50):
            self.assertRaises(RecursionError, recurse)
        self.assertGreater(len(entered), 10)
        self.assertEqual(len(self.log), len(entered))

        self.cls.__enter__ = self.use
        with support.infinite_recursion(50):
            self.assertRaises(RecursionError, self.use, self.cls())

    def test_traceback_from_enter_and_exit(self):
        def fail(self, *args):
            raise Boom

        def enter(self):
            raise Boom

        for name, method in ("__exit__", fail), ("__enter__", enter):
            setattr(self.cls, name, method)
            for body in int, lambda: 1 / 0, int:
                try:
                    self.use(self.cls(), body)
                except Boom as exc:
                    frames = traceback.extract_tb(exc.__traceback__)
                self.assertEqual([frame.name for frame in frames[1:]],
                                 ["use", method.__name__])
                self.assertEqual(frames[1].lineno, 2)

    def events(self, install, manager):
        """Return what a trace or profile function sees, cold and hot."""
        cold = type(self.use)(self.use.__code__.replace(), {})
        results = []
        for use in cold, heated(manager):
            seen = []

            def trace(frame, event, arg, seen=seen):
                name = arg.__name__ if event.startswith("c_") else None
                seen.append((event, name or frame.f_code.co_name))
                return trace

            install(trace)
            use(manager, int)
            install(None)
            results.append(seen)
        self.assertEqual(*results)
        return results[0]

    def test_settrace(self):
        self.addCleanup(sys.settrace, sys.gettrace())
        events = self.events(sys.settrace, self.cls())
        self.assertEqual([name for event, name in events if event == "call"],
                         ["use", "__enter__", "__exit__"])

    def test_setprofile(self):
        self.addCleanup(sys.setprofile, sys.getprofile())
        self.assertIn(("return", "__exit__"),
                      self.events(sys.setprofile, self.cls()))
        self.assertIn(("c_return", "__exit__"),
                      self.events(sys.setprofile, threading.Lock()))

    def test_monitoring(self):
        monitoring, tool = sys.monitoring, 3
        monitoring.use_tool_id(tool, "test")
        self.addCleanup(monitoring.free_tool_id, tool)
        called, raised = [], []
        for event, callback in [
            (monitoring.events.CALL, lambda *args: called.append(args[2])),
            (monitoring.events.RAISE, lambda code, offset, exc:
                raised.append(dis.opname[code.co_code[offset]])),
        ]:
            monitoring.register_callback(tool, event, callback)
            self.addCleanup(monitoring.register_callback, tool, event, None)
        manager = self.cls()
        monitoring.set_local_events(tool, self.use.__code__,
                                    monitoring.events.CALL)
        self.use(manager)
        monitoring.set_local_events(tool, self.use.__code__, 0)
        self.assertEqual(called, [int, manager.__exit__])

        self.cls.__enter__ = lambda self: 1 / 0
        self.assertRaises(ZeroDivisionError, self.use, manager)
        monitoring.set_events(tool, monitoring.events.RAISE)
        self.assertRaises(ZeroDivisionError, self.use, manager)
        monitoring.set_events(tool, 0)
        self.assertEqual(raised[1], "BEFORE_WITH")

    def test_pep_523_evaluator(self):
        capi = import_helper.import_module("_testinternalcapi")
        manager, names = self.cls(), []
        capi.set_eval_frame_record(names)
        try:
            self.use(manager)
            self.use(manager, [].pop)
        except IndexError:
            pass
        finally:
            capi.set_eval_frame_default()
        self.assertEqual(names, ["use", "__enter__", "__exit__"] * 2)

    def test_manager_is_released_on_leaving(self):
        manager = self.cls()
        reference = weakref.ref(manager)
        self.use(manager)
        del manager
        self.assertIsNone(reference())

    def test_cycle_through_a_suspended_with_is_collected(self):
        def generator(manager):
            with manager:
                del manager
                yield

        manager = self.cls()
        manager.cycle = generator(manager)
        next(manager.cycle)
        del manager
        gc.collect()
        self.assertEqual(self.log, ["exit"])

    @threading_helper.requires_working_threading()
    def test_threads_change_a_class_while_others_enter_it(self):
        cls, done = self.cls, threading.Event()
        self.addCleanup(sys.setswitchinterval, sys.getswitchinterval())
        support.setswitchinterval(1e-5)
        flips, entries = [], []

        def change():
            while not done.is_set():
                cls.__leave__ = lambda _, exc: self.log.append("leave")
                time.sleep(0)
                del cls.__leave__
                time.sleep(0)

        def enter():
            # Until "with" has seen the class change many times.
            deadline = time.monotonic() + support.SHORT_TIMEOUT
            while len(flips) < 100 and time.monotonic() < deadline:
                self.use(cls())
                entries.append(1)
                if len({*self.log[-2:]}) == 2:
                    flips.append(1)
            done.set()

        threads = [threading.Thread(target=f) for f in (change, enter, enter)]
        with threading_helper.start_threads(threads):
            pass
        self.assertGreaterEqual(len(flips), 100)
        self.assertEqual(len(self.log), len(entries))

    def test_loop_that_ends_at_a_mark_is_traced_again(self):
        # The JIT puts an executor on the loop's UNWATCHED_POP_TOP.
        done = 0
        for kind in tuple, list, iter:
            for _ in range(3 * HOT):
                for step in kind((1, 2)):
                    done += step
                try:
                    done += 1
                finally:
                    done += 1
        self.assertEqual(done, 45 * HOT)
