"""__leave__, __aleave__ and their trampolines."""

import abc
import contextlib
import copy
import dataclasses
import doctest
import functools
import gc
import inspect
import io
import itertools
import pickle
import pydoc
import threading
import typing
import unittest
import weakref
from _epilogue import is_trampoline
from unittest import mock

from test import support
from test.support import import_helper
from test.support.warnings_helper import ignore_warnings

from .helpers import HOT, Boom, drive, manager_class

__all__ = ["AsyncLeaveTests", "LeaveTests", "TrampolineTests"]


class Leaver:
    def __enter__(self):
        return self

    def __leave__(self, exc):
        """Leave.

        >>> 1
        1
        """
        return exc


class PairTests:
    """Tests that hold for both pairs of names."""

    def setUp(self):
        self.log = []

    def define(self, label):
        """Return a method of either form that logs label."""
        def method(_, *args):
            self.log.append((label, *args))
            return self.result(None)
        return method

    def cls(self, *bases, **methods):
        names = {"exit": self.EXIT, "leave": self.LEAVE}
        return type("C", bases or (manager_class(),),
                    {names[key]: value for key, value in methods.items()})

    def used_by(self, cls):
        self.log.clear()
        self.use(cls())
        return [label for label, *_ in self.log]

    @ignore_warnings(category=FutureWarning)  # A partial, as a method.
    def test_leave_always_takes_one_argument(self):
        def record(*args):
            self.log.append(args[-1:] if len(args) <= 2 else args)
            return self.result(True)

        for leave in (record, staticmethod(record), classmethod(record),
                      functools.partial(record)):
            manager = self.cls(leave=leave)()
            for _ in range(HOT):
                error = Boom()
                self.use(manager)
                self.use(manager, error)
                self.assertEqual(self.log, [(None,), (error,)])
                self.log.clear()

    def test_trampolines_in_both_directions(self):
        error = Boom()
        cls = self.cls(leave=self.define("leave"))
        self.finish(getattr(cls, self.EXIT)(cls(), Boom, error, None))
        cls = self.cls(exit=self.define("exit"))
        self.finish(getattr(cls, self.LEAVE)(cls(), error))
        self.finish(getattr(cls(), self.LEAVE)(None))
        self.assertEqual(self.log, [("leave", error),
                                    ("exit", Boom, error, None),
                                    ("exit", None, None, None)])

    def test_leave_trampoline_respects_the_form_of_exit(self):
        error = Boom()
        one = self.cls(exit=lambda _, exc: self.result(exc))()
        none = self.cls(exit=lambda _: self.result("none"))()
        self.assertIs(self.finish(getattr(one, self.LEAVE)(error)), error)
        self.assertEqual(self.finish(getattr(none, self.LEAVE)(error)), "none")

    def test_nearest_definition_wins(self):
        for first, second in itertools.product(["exit", "leave"], repeat=2):
            base = self.cls(**{first: self.define("base")})
            derived = self.cls(base, **{second: self.define("derived")})
            self.assertEqual(self.used_by(derived), ["derived"])
            self.assertEqual(self.used_by(self.cls(derived)), ["derived"])

    def test_leave_wins_within_a_class(self):
        cls = self.cls(exit=self.define("exit"), leave=self.define("leave"))
        self.assertEqual(self.used_by(cls), ["leave"])

    def test_super_across_any_mix_of_styles(self):
        def extend(base, style, calls):
            def method(manager, *args):
                exc = args[0] if style == "leave" else args[1]
                self.log.append(exc)
                parent = super(cls, manager)
                if calls == "leave":
                    return getattr(parent, self.LEAVE)(exc)
                return getattr(parent, self.EXIT)(type(exc), exc, None)
            cls = self.cls(base, **{style: method})
            return cls

        for root, *rest in itertools.product(["exit", "leave"], repeat=5):
            cls = self.cls(**{root: lambda *args: self.result(True)})
            cls = extend(extend(cls, *rest[:2]), *rest[2:])
            error = Boom()
            self.log.clear()
            self.use(cls(), error)
            self.assertEqual(self.log, [error, error])

    def test_setting_and_deleting_keep_the_pair_in_step(self):
        for name, other in itertools.permutations([self.EXIT, self.LEAVE]):
            cls = self.cls()
            setattr(cls, name, self.define("first"))
            self.assertTrue(is_trampoline(getattr(cls, other)))
            setattr(cls, name, self.define("second"))
            self.assertEqual(self.used_by(cls), ["second"])
            setattr(cls, other, self.define("other"))
            self.assertEqual(self.used_by(cls), ["other"])
            delattr(cls, name)
            self.assertTrue(is_trampoline(getattr(cls, name)))
            self.assertEqual(self.used_by(cls), ["other"])
            delattr(cls, other)
            self.assertFalse(hasattr(cls, name) or hasattr(cls, other))

    def test_a_deleted_exit_trampoline_comes_back(self):
        cls = self.cls(leave=self.define("leave"))
        delattr(cls, self.EXIT)
        self.assertTrue(is_trampoline(vars(cls)[self.EXIT]))

    def test_leave_trampoline_is_hidden(self):
        cls = self.cls(exit=self.define("exit"))
        trampoline = getattr(cls, self.LEAVE)
        for _ in range(2):
            self.assertNotIn(self.LEAVE, [*vars(cls), *dir(cls), *dir(cls())])
            self.assertRaises(AttributeError, delattr, cls, self.LEAVE)
            setattr(cls, self.LEAVE, self.define("leave"))
            setattr(cls, self.LEAVE, trampoline)
            self.assertIs(getattr(cls, "".join([*self.LEAVE])), trampoline)
            self.assertEqual(self.used_by(cls), ["exit"])

    def test_last_assignment_wins_until_it_is_undone(self):
        def patch_in_turn(cls, names, winner):
            before = dict(vars(cls)), getattr(cls, self.LEAVE)
            if names:
                label = len(names)
                with mock.patch.object(cls, names[0], self.define(label)):
                    patch_in_turn(cls, names[1:], label)
            self.assertEqual(self.used_by(cls), [winner])
            self.assertEqual((dict(vars(cls)), getattr(cls, self.LEAVE)),
                             before)

        for styles in ["exit"], ["leave"], ["exit", "leave"]:
            for names in itertools.product([self.EXIT, self.LEAVE], repeat=4):
                with self.subTest(styles=styles, names=names):
                    cls = self.cls(**{s: self.define(s) for s in styles})
                    patch_in_turn(cls, names, styles[-1])

    def test_assignments_do_not_pile_up(self):
        cls = self.cls(leave=self.define("leave"))
        setattr(cls, self.EXIT, method := self.define("first"))
        reference = weakref.ref(method)
        del method
        for label in range(100):
            setattr(cls, [self.EXIT, self.LEAVE][label % 2],
                    self.define(label))
            self.assertEqual(self.used_by(cls), [label])
        self.assertIsNone(reference())

    def test_decorator_that_wraps_every_method(self):
        def wrap(method):
            def wrapper(*args):
                self.log.append(("wrapper",))
                return method(*args)
            return wrapper

        for style in "exit", "leave":
            cls = self.cls(**{style: self.define("real")})
            for name, value in list(vars(cls).items()):
                if callable(value):
                    setattr(cls, name, wrap(value))
            self.assertEqual(self.used_by(cls), ["wrapper", "real"])

    def test_assigning_another_classs_trampoline(self):
        source = type("Source", (), {self.LEAVE: self.define("source")})
        cls = self.cls(leave=self.define("own"))
        setattr(cls, self.EXIT, getattr(source, self.EXIT))
        self.assertEqual(self.used_by(cls), ["source"])

    def test_autospec(self):
        keyword = "def" if self.EXIT == "__exit__" else "async def"
        for name, parameters in [(self.EXIT, []), (self.EXIT, ["exc"]),
                                 (self.EXIT, ["t", "e", "tb"]),
                                 (self.LEAVE, ["exc"])]:
            scope = {}
            exec(f"{keyword} {name}(self, {', '.join(parameters)}): pass",
                 scope)
            cls = manager_class(**{name: scope[name]})
            nones = [None] * len(parameters)
            with self.subTest(name=name, parameters=parameters):
                double = mock.create_autospec(cls)()
                self.use(double)
                getattr(double, name).assert_called_once_with(*nones)
                self.assertRaises(Boom, self.use, double, Boom())
                for patched, given in [
                    (self.LEAVE, [None]),
                    (self.EXIT, nones if name == self.EXIT else [None] * 3),
                ]:
                    with mock.patch.object(cls, patched,
                                           autospec=True) as method:
                        self.use(manager := cls())
                    method.assert_called_once_with(manager, *given)

    def test_real_definitions_survive_any_order(self):
        for names in itertools.permutations([self.EXIT, self.LEAVE]):
            cls = self.cls()
            methods = {name: self.define(name) for name in names}
            for name in names:
                setattr(cls, name, methods[name])
            self.assertLessEqual(methods.items(), vars(cls).items())

    def test_trampoline_does_not_replace_the_only_definition(self):
        cls = self.cls(leave=self.define("old"))
        trampoline = vars(cls)[self.EXIT]
        setattr(cls, self.EXIT, self.define("real"))
        delattr(cls, self.LEAVE)
        setattr(cls, self.EXIT, trampoline)
        self.assertEqual(self.used_by(cls), ["real"])

    def test_copied_trampolines_are_made_afresh(self):
        for style, name in ("exit", self.LEAVE), ("leave", self.EXIT):
            original = self.cls(**{style: self.define("original")})
            pair = [(key, getattr(original, key))
                    for key in (self.EXIT, self.LEAVE)]
            copies = [type("Copy", (manager_class(),), dict(pair))]
            for order in itertools.permutations(pair):
                copies.append(self.cls())
                for key, value in order:
                    setattr(copies[-1], key, value)
            for cls in copies:
                self.assertIs(getattr(cls, name).__objclass__, cls)
                self.assertEqual(self.used_by(cls), ["original"])

    def test_borrowing_a_trampoline_alone_defines_the_name(self):
        source = self.cls(leave=self.define("source"))
        cls = self.cls(exit=getattr(source, self.EXIT))
        self.assertEqual(self.used_by(cls), ["source"])

    def test_patch_object(self):
        for style, name in ("exit", self.EXIT), ("leave", self.LEAVE):
            base = self.cls(**{style: self.define("real")})
            for cls, target in [(base, name), (base, self.LEAVE),
                                (self.cls(base), self.EXIT)]:
                before = set(vars(cls))
                with mock.patch.object(cls, target, self.define("patched")):
                    self.assertEqual(self.used_by(cls), ["patched"])
                self.assertEqual(self.used_by(cls), ["real"])
                self.assertEqual(set(vars(cls)), before)

    def test_magic_mock(self):
        manager = mock.MagicMock()
        self.use(manager)
        getattr(manager, self.EXIT).assert_called_once_with(None, None, None)
        leave = mock.Mock(side_effect=lambda exc: self.result(None))
        setattr(manager, self.LEAVE, leave)
        self.use(manager)
        leave.assert_called_once_with(None)

    def test_exit_given_only_a_class(self):
        exit = getattr(self.cls(leave=self.define("leave"))(), self.EXIT)
        self.finish(exit(Boom, None, None))
        self.finish(exit(Boom, "why", None))
        self.assertEqual([repr(exc) for _, exc in self.log],
                         ["Boom()", "Boom('why')"])

    def test_none_disables_the_protocol(self):
        base = self.cls(leave=self.define("base"))
        self.assertTrue(issubclass(base, self.ABC))
        for methods in ({"exit": None}, {"leave": None},
                        {"exit": None, "leave": self.define("leave")}):
            cls = self.cls(base, **methods)
            with self.assertRaisesRegex(TypeError, "not callable"):
                self.use(cls())
            self.assertIsNone(getattr(cls, self.EXIT))
            self.assertFalse(issubclass(cls, self.ABC))

    def test_class_creation_validates_nothing(self):
        for leave in 42, lambda: None:
            manager = self.cls(leave=leave)()
            self.assertRaises(TypeError, self.use, manager)

    def test_either_name_satisfies_an_abstract_method(self):
        for abstract, real in itertools.permutations(["exit", "leave"]):
            method = abc.abstractmethod(lambda *args: None)
            base = self.cls(abc.ABC, manager_class(), **{abstract: method})
            self.assertEqual(len(base.__abstractmethods__), 1)
            cls = self.cls(base, **{real: self.define("real")})
            self.assertEqual(self.used_by(cls), ["real"])
        self.assertFalse(inspect.isabstract(
            self.cls(self.ABC, leave=self.define("leave"))))

    def test_exit_written_straight_into_tp_dict(self):
        ctypes = import_helper.import_module("ctypes")
        base = self.cls(leave=self.define("base"))
        for cls in self.cls(base), self.cls(exit=self.define("old")):
            self.used_by(cls)
            [namespace] = gc.get_referents(vars(cls))
            namespace[self.EXIT] = self.define("written")
            ctypes.pythonapi.PyType_Modified(ctypes.py_object(cls))
            self.assertEqual(self.used_by(cls), ["written"])


class LeaveTests(PairTests, unittest.TestCase):
    EXIT, LEAVE = "__exit__", "__leave__"
    ABC = contextlib.AbstractContextManager
    result = finish = staticmethod(lambda value: value)

    def use(self, manager, error=None):
        with manager:
            if error:
                raise error


class AsyncLeaveTests(PairTests, unittest.TestCase):
    EXIT, LEAVE = "__aexit__", "__aleave__"
    ABC = contextlib.AbstractAsyncContextManager
    finish = staticmethod(drive)

    async def result(self, value):
        return value

    def use(self, manager, error=None):
        async def use():
            async with manager:
                if error:
                    raise error
        drive(use())


class TrampolineTests(unittest.TestCase):
    def test_c_types(self):
        view, stream, lock = memoryview(b""), io.BytesIO(), threading.Lock()
        for manager in view, stream, lock:
            manager.__enter__()
            type(manager).__leave__(manager, Boom())
        self.assertRaises(ValueError, len, view)
        self.assertTrue(stream.closed)
        self.assertFalse(lock.locked())

    def test_leave_passes_the_traceback(self):
        manager = manager_class(__exit__=lambda self, *args: args)()
        try:
            raise Boom
        except Boom as exc:
            self.assertIs(manager.__leave__(exc)[2], exc.__traceback__)

    def test_exit_without_arguments_means_no_exception(self):
        self.assertIsNone(Leaver().__exit__())

    def test_bad_arguments(self):
        lock = threading.Lock()
        with self.assertRaisesRegex(TypeError, "exception or None, not int"):
            lock.__leave__(1)
        with self.assertRaisesRegex(TypeError, "expected 4 arguments"):
            Leaver().__exit__(None)
        with self.assertRaisesRegex(TypeError, "no keyword arguments"):
            lock.__leave__(exc=None)
        self.assertRaises(TypeError, type(lock).__leave__, 1, None)

    def test_a_loop_of_trampolines(self):
        cls = manager_class(__exit__=lambda *args: None)
        other = manager_class(__leave__=cls.__leave__).__exit__
        [namespace] = gc.get_referents(vars(cls))
        namespace["__exit__"] = other
        self.assertRaises(RecursionError, other, cls(), None, None, None)

    def test_dataclass_with_slots(self):
        @dataclasses.dataclass(slots=True)
        class Slotted:
            value: int

            def __leave__(self, exc):
                return self.value

        self.assertIs(Slotted.__exit__.__objclass__, Slotted)
        self.assertEqual(Slotted(7).__exit__(None, None, None), 7)

    def test_pickle_and_copy(self):
        for trampoline in Leaver.__exit__, memoryview.__leave__:
            for protocol in range(pickle.HIGHEST_PROTOCOL + 1):
                data = pickle.dumps(trampoline, protocol)
                self.assertIs(pickle.loads(data), trampoline)
            self.assertIs(copy.deepcopy(trampoline), trampoline)
        bound = pickle.loads(pickle.dumps(Leaver().__exit__))
        self.assertIsInstance(bound(Boom, None, None), Boom)

    def test_pickle_does_not_refer_to_the_class(self):
        # dill, which pickles classes by value, could not follow the cycle.
        load, (method, name) = Leaver.__exit__.__reduce__()
        self.assertIs(method, Leaver.__leave__)
        unpickled = load(lambda self, exc: "copy", name)
        self.assertEqual(unpickled(None, None, None, None), "copy")
        cls = manager_class(__exit__=unpickled, __leave__=method)
        self.assertIs(cls.__exit__.__objclass__, cls)

    def test_stored_pickle_still_loads(self):
        data = (b"c_epilogue\ntrampoline\n"
                b"(cbuiltins\nmemoryview\nV__leave__\ntR.")
        self.assertIs(pickle.loads(data), memoryview.__leave__)

    def test_repr_and_signature(self):
        self.assertEqual(repr(memoryview.__leave__),
                         "<trampoline from __leave__ to __exit__ of "
                         "'memoryview' objects>")
        self.assertEqual(Leaver.__exit__.__qualname__, "Leaver.__exit__")
        self.assertEqual(str(inspect.signature(Leaver.__exit__)),
                         "(self, exc_type, exc, traceback, /)")
        self.assertEqual(str(inspect.signature(io.BytesIO().__leave__)),
                         "(exc, /)")

    def test_async_trampolines_are_coroutine_functions(self):
        cls = manager_class(__leave__=id, __aleave__=id)
        self.assertTrue(inspect.iscoroutinefunction(cls().__aexit__))
        self.assertFalse(inspect.iscoroutinefunction(cls().__exit__))

    def test_no_member_of_a_protocol(self):
        class Exits(typing.Protocol):
            def __exit__(self, *args): ...

        @typing.runtime_checkable
        class Leaves(typing.Protocol):
            def __leave__(self, exc): ...

        self.assertEqual(typing.get_protocol_members(Exits), {"__exit__"})
        self.assertEqual(typing.get_protocol_members(Leaves), {"__leave__"})
        self.assertIsInstance(threading.Lock(), Leaves)
        self.assertNotIsInstance(1, Leaves)

    def test_hidden_from_pydoc_and_doctest(self):
        text = pydoc.plain(pydoc.render_doc(Leaver))
        self.assertIn("__leave__", text)
        self.assertNotIn("__exit__", text)
        self.assertNotIn("__leave__", pydoc.render_doc(io.BytesIO))
        tests = doctest.DocTestFinder(exclude_empty=False).find(Leaver)
        self.assertEqual([test.name for test in tests],
                         ["Leaver", "Leaver.__enter__", "Leaver.__leave__"])

    @support.suppress_immortalization()
    def test_classes_are_still_collected(self):
        cls = manager_class(__leave__=lambda self, exc: None)
        with cls():
            pass
        reference = weakref.ref(cls)
        del cls
        gc.collect()
        self.assertIsNone(reference())
