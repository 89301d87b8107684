"""contextlib: skipping, exit forms in ExitStack, and the C accelerator."""

import contextlib
import itertools
import random
import sys
import traceback
import unittest
import warnings
from unittest import mock

from test import support
from test.support import import_helper

from .helpers import Boom, manager_class

__all__ = ["CContextManagerTests", "ExitStackFormTests",
           "PyContextManagerTests"]


class Logged:
    def __init__(self, log, name, behaviour):
        self.log, self.name, self.behaviour = log, name, behaviour

    def __enter__(self):
        self.log.append(("enter", self.name))
        if self.behaviour == "fail to enter":
            raise Boom(self.name)
        if self.behaviour == "skip":
            raise SkipStatement

    def __leave__(self, exc):
        self.log.append(("leave", self.name, repr(exc)))
        if self.behaviour == "fail to leave":
            raise Boom(self.name)
        return self.behaviour == "suppress"


class ContextManagerTests:
    def setUp(self):
        self.contextmanager = self.module.contextmanager

        @self.contextmanager
        def never():
            return
            yield

        self.never = never

    def test_generator_that_does_not_yield_skips(self):
        with self.never() as target:
            self.fail("the body ran")
        self.assertIs(target, StatementSkipped)

    def test_direct_callers_see_a_runtime_error(self):
        for enter in (lambda manager: manager.__enter__(),
                      contextlib.ExitStack().enter_context):
            with self.assertRaises(RuntimeError) as caught:
                enter(self.never())
            self.assertIs(type(caught.exception), RuntimeError)
            self.assertEqual(caught.exception.args,
                             ("generator didn't yield",))

    def test_only_its_own_statement_is_skipped(self):
        @self.contextmanager
        def calls_it():
            yield self.never().__enter__()

        @self.contextmanager
        def imitates():
            raise RuntimeError("generator didn't yield")
            yield

        managers = [calls_it(), imitates()]
        for enter in (
            lambda _: self.never().__enter__(),
            lambda _: contextlib.ExitStack().enter_context(self.never()),
            staticmethod(self.never().__enter__),
        ):
            managers.append(manager_class(__enter__=enter, __exit__=id)())
        for manager in managers:
            with self.assertRaisesRegex(RuntimeError, "didn't yield"), manager:
                pass

    def test_a_subclass_skips_its_own_statement(self):
        class Manager(self.module._GeneratorContextManager):
            def __enter__(self):
                return (lambda: super(Manager, self).__enter__())()

        with Manager(lambda: iter(()), (), {}) as target:
            self.fail("the body ran")
        self.assertIs(target, StatementSkipped)

    def test_as_a_decorator(self):
        @self.never()
        def function():
            self.fail("the body ran")

        self.assertIsNone(function())
        self.assertIsNone(function())

    def test_folding_managers_changes_nothing(self):
        behaviours = ["plain", "plain", "suppress", "suppress", "skip",
                      "fail to enter", "fail to leave"]
        skipped = 0
        for seed in range(500):
            rng = random.Random(seed)
            nest = rng.choices(behaviours, k=rng.randint(1, 5))
            start = rng.randrange(len(nest))
            stop = rng.randint(start + 1, len(nest))
            body = rng.choice(["pass", "raise Boom('body')"])
            items = [f"Logged(log, {i}, {b!r})" for i, b in enumerate(nest)]
            folded = [*items[:start], "fold()", *items[stop:]]
            logs = []
            for statement in items, folded:
                logs.append([])
                exec(f"@contextmanager\n"
                     f"def fold():\n"
                     f"    with {', '.join(items[start:stop])}: yield\n"
                     f"try:\n"
                     f"    with {', '.join(statement)}:\n"
                     f"        log.append('body'); {body}\n"
                     f"except Boom as exc: log.append(repr(exc))",
                     {"contextmanager": self.contextmanager, "Boom": Boom,
                      "Logged": Logged, "log": logs[-1]})
            self.assertEqual(*logs, f"seed {seed}")
            skipped += "body" not in logs[0]
        self.assertGreater(skipped, 100)

    def test_private_attributes(self):
        def function(a, b):
            """Doc."""
            yield

        for _ in range(3):
            with (used := self.contextmanager(function)(1, b=2)):
                pass
            self.assertEqual(list(vars(used)), ["gen", "__doc__"])
            self.assertRaises(AttributeError, used.__enter__)
        manager = self.contextmanager(function)(1, b=2)
        self.assertIs(type(manager), self.module._GeneratorContextManager)
        self.assertEqual(list(vars(manager).items()), [
            ("gen", manager.gen), ("func", function), ("args", (1,)),
            ("kwds", {"b": 2}), ("__doc__", "Doc.")])
        self.assertEqual(self.never().__doc__, type(manager).__doc__)

    def test_patched_class_is_used(self):
        cls = self.module._GeneratorContextManager
        self.never()
        with mock.patch.object(cls, "__init__", return_value=None) as init:
            self.never()
        init.assert_called_once()
        with mock.patch.object(self.module, cls.__name__, mock.Mock()) as new:
            self.assertIs(self.never(), new.return_value)

    def test_patched_builtins_and_metaclass_are_used(self):
        manager = self.module.contextmanager(lambda: (yield))
        for owner, name, calls in [(self.module, "next", 2),
                                   (sys.modules["builtins"], "next", 2),
                                   (self.module.abc.ABCMeta, "__call__", 1)]:
            for _ in range(100):
                with manager():
                    pass
            real, seen = getattr(owner, name, next), []
            with mock.patch.object(
                    owner, name, create=True,
                    new=lambda *args, real=real, seen=seen:
                    seen.append(1) or real(*args)):
                seen.clear()
                with manager():
                    pass
                count = len(seen)
            self.assertEqual(count, calls)

    def test_abstract_classes_read_only_dictionaries(self):
        meta = type("Meta", (type,), {"__getattr__": lambda *args: 1 / 0})
        for abstract in (self.module.AbstractContextManager,
                         self.module.AbstractAsyncContextManager):
            self.assertFalse(issubclass(meta("Plain", (), {}), abstract))

    def test_iterator_that_is_no_generator(self):
        class OnlyNext:
            values = iter([1])

            def __next__(self):
                return next(self.values)

        with self.contextmanager(OnlyNext)() as value:
            self.assertEqual(value, 1)

    def test_frames_are_stocks(self):
        @self.contextmanager
        def warns():
            warnings.warn("here", stacklevel=3)
            yield

        with self.assertWarns(UserWarning) as caught, warns():
            pass
        self.assertEqual(caught.filename, __file__)
        try:
            warns("too many")
        except TypeError as exc:
            frames = traceback.extract_tb(exc.__traceback__)
        self.assertEqual([f.name for f in frames[1:]], ["helper", "__init__"])


class PyContextManagerTests(ContextManagerTests, unittest.TestCase):
    module = import_helper.import_fresh_module("contextlib",
                                               blocked=["_contextlib"])


class CContextManagerTests(ContextManagerTests, unittest.TestCase):
    module = contextlib

    def observe(self, module, function, start_tracing, thrown=None):
        """Return all that can be seen of a statement on function()."""
        seen = []

        def trace(frame, event, arg):
            if frame.f_code.co_name in ("__enter__", "__exit__", "helper"):
                seen.append((event, frame.f_code.co_name, frame.f_lineno))
                return trace

        def look(stage):
            frame = sys._getframe(2)
            seen.append((frame.f_code.co_name, frame.f_lineno,
                         sorted(frame.f_locals), frame.f_back.f_code))
            if stage == start_tracing:
                frame.f_trace = trace
                sys.settrace(trace)

        make = module.contextmanager(function)
        make(look)
        self.addCleanup(sys.settrace, sys.gettrace())
        sys.settrace(trace if start_tracing == "before" else None)
        try:
            with make(look) as value:
                seen.append(value)
                if thrown:
                    raise thrown
        except Exception as exc:
            seen += [repr(exc), repr(exc.__context__),
                     [(f.name, f.lineno, f.colno) for f
                      in traceback.extract_tb(exc.__traceback__)]]
        sys.settrace(None)
        return seen

    def test_short_cuts_cannot_be_seen(self):
        for first, second in itertools.product(
                ["yield 1", "return", "return 1", "raise Boom"], repeat=2):
            scope = {"Boom": Boom}
            exec(f"def f(look):\n look('enter')\n {first}\n"
                 f" look('exit')\n {second}\n yield", scope)
            for stage in None, "before", "enter", "exit":
                with self.subTest(first=first, second=second, stage=stage):
                    self.assertEqual(*(
                        self.observe(module, scope["f"], stage) for module
                        in (contextlib, PyContextManagerTests.module)))

    def test_short_cut_for_an_exception_cannot_be_seen(self):
        for thrown, ending, stage in itertools.product(
                [Boom, StopIteration, RuntimeError],
                ["pass", "return 1", "raise", "raise KeyError", "yield",
                 "raise StopIteration"], [None, "before", "exit"]):
            scope = {}
            exec(f"def f(look):\n try:\n  yield\n except Exception:\n"
                 f"  look('exit')\n  {ending}", scope)
            with self.subTest(thrown=thrown, ending=ending, stage=stage):
                self.assertEqual(*(
                    self.observe(module, scope["f"], stage, thrown) for module
                    in (contextlib, PyContextManagerTests.module)))

    def test_decorator_makes_the_same_manager(self):
        def generator(*args, **kwargs):
            "Documentation."
            yield

        for _ in range(3):
            first = contextlib.contextmanager(generator)(1, key=2)
            second = first._recreate_cm()
            self.assertEqual(list(vars(second).items())[1:],
                             list(vars(first).items())[1:])
            self.assertIsNot(second.gen, first.gen)
        first = contextlib.contextmanager(lambda: (yield))()
        first.args = (1,)
        try:
            first._recreate_cm()
        except TypeError as exc:
            frames = traceback.extract_tb(exc.__traceback__)
        self.assertEqual(frames[-1].name, "__init__")

    def test_replaced_code_is_run(self):
        cls = contextlib._GeneratorContextManager
        make = contextlib.contextmanager(lambda: (yield))
        for function in cls.__init__, cls.__enter__, cls.__exit__:
            make()
            # Not swap_attr(), which is itself a @contextmanager.
            code = function.__code__
            function.__code__ = (lambda *args: 1 / 0).__code__
            try:
                with self.assertRaises(ZeroDivisionError), make():
                    pass
            finally:
                function.__code__ = code

    @unittest.skipIf(support.Py_GIL_DISABLED, "it has no short cuts")
    def test_accelerated(self):
        cls = contextlib._GeneratorContextManager

        def vectorcall(function):
            ctypes = import_helper.import_module("ctypes")
            get = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object)(
                ("PyVectorcall_Function", ctypes.pythonapi))
            return get(function)

        for function in self.never, cls.__enter__, cls.__exit__:
            self.assertNotEqual(vectorcall(function), vectorcall(vectorcall))


class ExitStackFormTests(unittest.TestCase):
    def test_every_form(self):
        seen = []
        forms = [
            {"__exit__": lambda self: seen.append(error)},
            {"__exit__": lambda self, exc: seen.append(exc)},
            {"__exit__": classmethod(lambda cls, exc: seen.append(exc))},
            {"__exit__": lambda self, t, exc, tb: seen.append(exc)},
            {"__exit__": seen.append},
            {"__leave__": staticmethod(seen.append)},
            {"__leave__": seen.append, "__exit__": lambda *args: 1 / 0},
        ]
        error = Boom()
        with self.assertRaises(Boom), contextlib.ExitStack() as stack:
            for form in forms:
                stack.enter_context(manager_class(**form)())
                stack.push(manager_class(**form)())
            raise error
        self.assertEqual(seen, [error] * 2 * len(forms))

    def test_suppression(self):
        with contextlib.ExitStack() as stack:
            stack.enter_context(manager_class(__exit__=lambda self, e: e)())
            raise Boom
        self.assertFalse(stack._exit_callbacks)

    def test_disabled_manager_fails_after_its_enter(self):
        enter = mock.Mock()
        manager = manager_class(__enter__=enter, __leave__=None)()
        with self.assertRaisesRegex(TypeError, "must be callable"):
            contextlib.ExitStack().enter_context(manager)
        enter.assert_called_once()

    def test_close_calls_a_subclass_in_its_form(self):
        seen = []

        class Stack(contextlib.ExitStack):
            def __exit__(self, exc):
                seen.append(exc)
                return super().__leave__(exc)

        stack = Stack()
        stack.callback(seen.append, "callback")
        stack.close()
        self.assertEqual(seen, [None, "callback"])
