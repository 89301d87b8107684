"""The short cuts that fill an exit stack cannot be told from its own code."""

import collections
import contextlib
import sys
import types
import unittest
from unittest import mock

from test.support import import_helper

__all__ = ["StackShortCutTests"]

PLAIN = import_helper.import_fresh_module("contextlib",
                                          blocked=["_contextlib"])
HELPERS = ["_create_exit_wrapper", "_create_async_exit_wrapper",
           "_create_cb_wrapper", "_create_async_cb_wrapper",
           "_push_exit_callback"]


class Manager:
    def __exit__(self, *details):
        pass

    __aexit__ = __exit__


MANAGER = Manager()


def fill(stack):
    stack.push(MANAGER)
    stack.push_async_exit(MANAGER)
    for add in stack.callback, stack.push_async_callback:
        assert add(print) is print
        add(print, 1, 2, self=3, callback=4)
    return stack


def describe(wrapper):
    if isinstance(wrapper, types.MethodType):
        return wrapper
    return (wrapper.__qualname__, wrapper.__module__, wrapper.__doc__,
            wrapper.__code__.co_code, vars(wrapper),
            [cell.cell_contents for cell in wrapper.__closure__])


class StackShortCutTests(unittest.TestCase):
    def assert_same(self, observe, *args):
        """Compare observe(module, *args) with and without the short cuts."""
        seen = observe(contextlib, *args)
        self.assertTrue(seen)
        self.assertEqual(seen, observe(PLAIN, *args))

    def test_contents(self):
        self.assert_same(lambda module: [
            (is_sync, describe(wrapper)) for is_sync, wrapper
            in fill(module.AsyncExitStack())._exit_callbacks])

    def test_a_profiler_sees_every_call(self):
        def observe(module):
            calls = []
            self.addCleanup(sys.setprofile, sys.getprofile())
            sys.setprofile(lambda frame, event, arg: event == "call"
                           and calls.append(frame.f_code.co_name))
            fill(module.AsyncExitStack())
            sys.setprofile(None)
            return calls

        self.assert_same(observe)

    def test_overridden_helpers_are_called(self):
        def observe(module, name, on_instance):
            stack = type("Stack", (module.AsyncExitStack,), {})()
            with mock.patch.object(stack if on_instance else type(stack),
                                   name) as helper:
                fill(stack)
            return helper.call_count

        for name in HELPERS:
            for on_instance in False, True:
                with self.subTest(name, on_instance=on_instance):
                    self.assert_same(observe, name, on_instance)

    def test_replaced_globals_are_used(self):
        def observe(module, name):
            with mock.patch.object(module, name) as replacement:
                fill(module.AsyncExitStack())
            return replacement.call_count

        for name in "deque", "MethodType":
            self.assert_same(observe, name)

    def test_another_container(self):
        class Stack(contextlib.AsyncExitStack):
            _exit_callbacks = property(lambda self: shared, lambda *args: None)

        shared = collections.deque()
        fill(Stack())
        self.assertEqual(len(shared), 6)
        stack = contextlib.AsyncExitStack()
        stack._exit_callbacks = []
        self.assertEqual(len(fill(stack)._exit_callbacks), 6)

    def test_bad_arguments(self):
        def observe(module, call):
            stack = module.ExitStack()
            with self.assertRaises(TypeError) as caught:
                eval(call, {"stack": stack})
            return str(caught.exception), len(stack._exit_callbacks)

        for call in ("stack.callback()", "stack.callback(callback=1)",
                     "stack._push_cm_exit(None, print)",
                     "stack._push_cm_exit(1, 1)", "stack.__init__(1)"):
            self.assert_same(observe, call)
