"""SkipStatement and StatementSkipped (PEP 377)."""

import copy
import functools
import pickle
import sys
import types
import unittest

from test.support import import_helper

from .helpers import HOT, Boom, count, drive, manager_class, pause

__all__ = ["SkipTests"]


class Skip:
    def __init__(self, exception=SkipStatement):
        self.exception = exception

    def __enter__(self):
        if self.exception:
            raise self.exception
        return "entered"

    def __leave__(self, exc):
        if self.exception:
            raise AssertionError("the exit ran")

    async def __aenter__(self):
        await pause()
        return self.__enter__()

    async def __aleave__(self, exc):
        self.__leave__(exc)


class SkipTests(unittest.TestCase):
    def run_both(self, source, **scope):
        """Run source with "with" and with "async with"; yield its locals."""
        for keyword in "with", "async with":
            lines = source.replace("with ", keyword + " ").splitlines()
            body = "".join(f"    {line}\n" for line in lines)
            scope.update(Skip=Skip, count=count, sys=sys, Boom=Boom)
            exec(f"async def f():\n{body}    return locals()", scope)
            for _ in range(HOT // 10):
                yield drive(scope["f"]())

    def test_builtins(self):
        self.assertEqual(SkipStatement.__bases__, (BaseException,))
        self.assertIs(bool(StatementSkipped), False)
        self.assertEqual(repr(StatementSkipped), "StatementSkipped")
        self.assertRaises(TypeError, type(StatementSkipped))
        self.assertRaises(TypeError, iter, StatementSkipped)
        for protocol in range(pickle.HIGHEST_PROTOCOL + 1):
            data = pickle.dumps(StatementSkipped, protocol)
            self.assertIs(pickle.loads(data), StatementSkipped)
        self.assertIs(copy.copy(StatementSkipped), StatementSkipped)
        self.assertIs(copy.deepcopy(StatementSkipped), StatementSkipped)

    def test_body_and_exit_do_not_run(self):
        for result in self.run_both("with Skip(): body = 1\nafter = count()"):
            self.assertEqual(result, {"after": 0})

    def test_subclass(self):
        class Sub(SkipStatement, ValueError):
            pass

        for result in self.run_both("with Skip(Sub()) as x: y = 1", Sub=Sub):
            self.assertEqual(result, {"x": StatementSkipped})

    def test_earlier_items_exit_and_later_ones_are_not_evaluated(self):
        seen = []

        async def aleave(self, exc):
            seen.append(exc)

        first = manager_class(__leave__=lambda self, exc: seen.append(exc),
                              __aleave__=aleave)()
        source = "with first as a, Skip() as b, 1 / 0 as c: pass"
        for result in self.run_both(source, first=first):
            self.assertEqual(result, {"a": first, "b": StatementSkipped})
            self.assertEqual(seen, [None])
            seen.clear()

    def test_nested_starred_attribute_and_subscript_targets(self):
        box, items = types.SimpleNamespace(), {}
        source = "with Skip() as (a, [b, *c], (), (*d, box.e, items[1])): pass"
        for result in self.run_both(source, box=box, items=items):
            self.assertEqual(result, dict.fromkeys("abcd", StatementSkipped))
            self.assertIs(vars(box).pop("e"), StatementSkipped)
            self.assertIs(items.pop(1), StatementSkipped)

    def test_global_nonlocal_and_class_targets(self):
        scope = {"Skip": Skip}
        exec("def f():\n global g\n with Skip() as g: pass\nf()\n"
             "with Skip() as m: pass", scope)
        cell = None

        def inner():
            nonlocal cell
            with Skip() as cell:
                pass

        class Body:
            with Skip() as attribute:
                pass

        inner()
        self.assertEqual([scope["g"], scope["m"], cell, Body.attribute],
                         [StatementSkipped] * 4)

    def test_unpacking_elsewhere_is_an_error(self):
        with Skip() as value:
            pass
        with self.assertRaisesRegex(TypeError, "cannot unpack"):
            _a, _b = value
        enters = manager_class(__enter__=lambda self: value,
                               __leave__=lambda self, exc: None)
        with self.assertRaisesRegex(TypeError, "cannot unpack"):
            with enters() as (_a, _b):
                pass

    def test_error_in_a_target_propagates(self):
        source = ("try:\n with Skip() as ().x: pass\n"
                  "except AttributeError: caught = count()")
        for result in self.run_both(source):
            self.assertEqual(result, {"caught": 0})

    def test_name_bound_only_by_the_body(self):
        source = ("with Skip(): x = 1\n"
                  "try: x\nexcept UnboundLocalError: caught = True")
        for result in self.run_both(source):
            self.assertEqual(result, {"caught": True})

    def test_body_that_never_falls_through(self):
        for body in "return", "raise Boom", "while True: pass":
            for result in self.run_both(f"with Skip():\n {body}\nafter = 1"):
                self.assertEqual(result, {"after": 1})

    def test_in_a_hot_loop(self):
        source = ("ran = []\nfor i in range(300):\n"
                  " with Skip(i % 3 and SkipStatement): ran.append(i)")
        for result in self.run_both(source):
            self.assertEqual(result["ran"], list(range(0, 300, 3)))

    def test_in_a_handler_and_a_finally(self):
        source = ("try:\n"
                  " try: raise Boom\n"
                  " finally:\n"
                  "  with Skip(): pass\n"
                  "  a = type(sys.exception()), count()\n"
                  "except Boom:\n"
                  " with Skip(): pass\n"
                  " b = type(sys.exception()), count()\n"
                  "c = sys.exception()")
        for result in self.run_both(source):
            self.assertEqual(result,
                             {"a": (Boom, 1), "b": (Boom, 0), "c": None})

    def test_ordinary_anywhere_else(self):
        def fail(*args):
            raise SkipStatement

        async def afail(*args):
            raise SkipStatement

        exits = manager_class(__leave__=fail, __aleave__=afail)
        for statement in ("with fail(): pass", "with Skip(None): fail()",
                          "with exits(): pass", "Skip().__enter__()",
                          "await Skip().__aenter__()",
                          "with Skip(None) as fail().x: pass"):
            source = f"try:\n {statement}\nexcept SkipStatement: caught = 1"
            for result in self.run_both(source, fail=fail, exits=exits):
                self.assertEqual(result, {"caught": 1})

    def test_aenter_that_raises_when_called_or_thrown_into(self):
        class Sync(Skip):
            __aenter__ = Skip.__enter__

        class Converts(Skip):
            async def __aenter__(self):
                try:
                    await pause()
                except Boom:
                    raise SkipStatement from None

        async def use(manager):
            async with manager as target:
                self.fail("the body ran")
            return target

        self.assertIs(drive(use(Sync())), StatementSkipped)
        coroutine = use(Converts())
        coroutine.send(None)
        with self.assertRaises(StopIteration) as caught:
            coroutine.throw(Boom())
        self.assertIs(caught.exception.value, StatementSkipped)

    def test_raised_from_c(self):
        ctypes = import_helper.import_module("ctypes")
        exception = ctypes.py_object.in_dll(ctypes.pythonapi,
                                            "PyExc_SkipStatement")
        enter = functools.partial(ctypes.pythonapi.PyErr_SetNone, exception)
        manager = manager_class(__enter__=staticmethod(enter), __leave__=id)
        with manager() as target:
            self.fail("the body ran")
        self.assertIs(target, StatementSkipped)

    def test_tracing_and_the_hook(self):
        def function():
            with Skip():
                unreached()  # noqa: F821
            return 1

        events = []

        def trace(frame, event, arg):
            if frame.f_code is function.__code__:
                line = frame.f_lineno - frame.f_code.co_firstlineno
                events.append((event, line))
                return trace

        self.addCleanup(sys.settrace, sys.gettrace())
        sys.setcleanuphook(lambda frame: events.append("hook"))
        sys.settrace(trace)
        function()
        sys.settrace(None)
        sys.setcleanuphook(None)
        self.assertEqual(events, [("call", 0), ("line", 1), "hook",
                                  ("line", 3), ("return", 3)])
