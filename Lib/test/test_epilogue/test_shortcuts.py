"""The short cuts of pycore_shortcuts.h do what the long way does."""

import abc
import dis
import gc
import sys
import traceback
import unittest
import weakref

from test import support

from .helpers import HOT, Boom


def finish(coroutine):
    """Run a coroutine, and return what it yields followed by its result."""
    seen = []
    try:
        while True:
            seen.append(coroutine.send(None))
    except StopIteration as stop:
        return [*seen, stop.value]


class Meta(abc.ABCMeta):
    pass


class ClassCallTests(unittest.TestCase):
    class Record(metaclass=Meta):
        def __init__(self, *args, result=None, **kwargs):
            self.seen = args, kwargs
            return result

    def test_any_number_of_arguments(self):
        for count in range(12):
            names = [f"k{i}" for i in range(count // 2)]
            source = ", ".join([*map(str, range(count - len(names))),
                                *(f"{name}=0" for name in names)])
            self.assertEqual(eval(f"cls({source}).seen", {"cls": self.Record}),
                             (tuple(range(count - len(names))),
                              dict.fromkeys(names, 0)))

    def test_init_must_return_none(self):
        with self.assertRaisesRegex(TypeError, "return None, not 'int'"):
            self.Record(result=1)

    def test_changes_take_effect(self):
        meta = type("Derived", (Meta,), {})
        cls = meta("C", (self.Record,), {})
        self.assertEqual(cls(1).seen, ((1,), {}))
        cls.__init__ = staticmethod(lambda *args: self.assertEqual(args, (2,)))
        self.assertIsInstance(cls(2), cls)
        cls.__abstractmethods__ = {"method"}
        with self.assertRaisesRegex(TypeError, "abstract"):
            cls()
        cls.__new__ = lambda cls: "new"
        self.assertEqual(cls(), "new")
        meta.__call__ = lambda cls: "call"
        self.assertEqual(cls(), "call")

    def test_a_call_takes_one_level_of_the_recursion_limit(self):
        class Node(metaclass=Meta):
            def __init__(self, depth):
                self.child = depth and Node(depth - 1)

        with support.infinite_recursion(100):
            for _ in range(HOT):
                Node(80)
            self.assertRaises(RecursionError, Node, 200)

    def test_exceptions(self):
        class Custom(KeyError):
            def __init__(self, first, second):
                super().__init__(second)

        self.assertEqual(KeyError(1, 2).args, (1, 2))
        self.assertEqual(Custom(1, 2).args, (2,))
        self.assertEqual(StopIteration(3).value, 3)
        with self.assertRaisesRegex(TypeError, "no keyword arguments"):
            KeyError(key=1)


class RaiseTests(unittest.TestCase):
    def test_context_comes_from_below_a_generator(self):
        def generator():
            raise Boom
            yield

        try:
            raise KeyError
        except KeyError as outer:
            with self.assertRaises(Boom) as caught:
                next(generator())
            self.assertIs(caught.exception.__context__, outer)

    def test_traceback_grows(self):
        exc = Boom()
        for length in 1, 2:
            try:
                raise exc
            except Boom:
                pass
            self.assertEqual(len(traceback.extract_tb(exc.__traceback__)),
                             length)


class AwaitTests(unittest.TestCase):
    class Pause:
        def __await__(self):
            yield "paused"

    async def values(self):
        yield (1, 2)
        yield StopIteration()
        await self.Pause()
        yield 3

    def test_values_of_an_async_generator(self):
        async def collect():
            return [repr(value) async for value in self.values()]

        self.assertEqual(finish(collect()),
                         ["paused", ["(1, 2)", "StopIteration()", "3"]])

    def test_a_step_is_awaited_once(self):
        async def use(generator):
            step = anext(generator)
            await step
            self.assertFalse(generator.ag_running)
            with self.assertRaisesRegex(RuntimeError, "cannot reuse"):
                await step
            await generator.aclose()
            with self.assertRaises(StopAsyncIteration):
                await anext(generator)

        finish(use(self.values()))

    def test_a_running_generator_refuses(self):
        async def reenter():
            yield await anext(generator)

        async def use():
            await anext(generator)

        generator = reenter()
        self.assertRaisesRegex(RuntimeError, "already running", finish, use())

    def test_a_tracer_sees_the_stop_iteration(self):
        def trace(frame, event, arg):
            if event == "exception":
                seen.append(arg[0])
            return trace

        async def use():
            return await anext(self.values())

        seen = []
        coroutine = use()
        self.addCleanup(sys.settrace, sys.gettrace())
        sys.settrace(lambda frame, *args: frame.f_code is use.__code__
                     and trace or None)
        finish(coroutine)
        sys.settrace(None)
        self.assertEqual(seen, [StopIteration])

    def test_a_started_coroutine_cannot_be_awaited(self):
        async def wait(awaitable):
            await awaitable

        first = wait(self.Pause())
        first.send(None)
        self.assertRaisesRegex(RuntimeError, "being awaited already", finish,
                               wait(first))

    def test_a_finished_generator_is_freed_with_its_weak_references(self):
        generator = (x for x in ())
        called = []
        reference = weakref.ref(generator, called.append)
        list(generator)
        del generator
        gc.collect()
        self.assertEqual(called, [reference])


class CallTests(unittest.TestCase):
    def method(self, *args, **kwargs):
        return sys._getframe(1).f_code.co_name, args, kwargs

    def test_star_call_of_a_bound_method(self):
        name = sys._getframe().f_code.co_name
        for count in range(12):
            for kwargs in {}, {"key": 1}:
                self.assertEqual(self.method(*range(count), **kwargs),
                                 (name, tuple(range(count)), kwargs))

    def test_star_call_with_the_wrong_arguments(self):
        argument = type("Argument", (), {})()
        reference = weakref.ref(argument)
        with self.assertRaisesRegex(TypeError, "takes 1 positional"):
            self.id(*[argument])
        del argument
        gc.collect()
        self.assertIsNone(reference())

    def test_locals_are_released_in_order(self):
        class Noisy(str):
            def __del__(self):
                log.append(str(self))

        def function(first):
            second = Noisy("second")
            return len(first + second)

        log = []
        function(Noisy("first"))
        self.assertEqual(log, ["first", "second"])

    @support.requires_specialization
    def test_pop_before_a_mark_is_specialised_privately(self):
        def function(items):
            try:
                len(items)
            finally:
                items.append(0)

        for _ in range(HOT):
            function([])
        names = {i.opname for i in dis.get_instructions(function,
                                                        adaptive=True)}
        self.assertLessEqual({"UNWATCHED_POP_TOP", "CALL_LIST_APPEND"}, names)
        self.assertNotIn("UNWATCHED_POP_TOP",
                         [i.opname for i in dis.get_instructions(function)])
        left = []
        self.addCleanup(sys.setcleanuphook, None)
        sys.setcleanuphook(lambda frame: left.append(frame.f_code))
        function([])
        sys.setcleanuphook(None)
        self.assertEqual(left, [function.__code__])
