"""The manual's examples, the tour, and help() on every new name."""

import contextlib
import doctest
import inspect
import os
import pathlib
import platform
import pydoc
import re
import sys
import types
import unittest

from test.support import script_helper

TREE = pathlib.Path(os.__file__).parents[1]
MANUAL = TREE / "Doc" / "epilogue"


class ManualTests(unittest.TestCase):
    def setUp(self):
        if not MANUAL.is_dir():
            self.skipTest("the manual is not installed")

    def test_examples(self):
        pages = [page for page in sorted(MANUAL.glob("*.rst"))
                 if doctest.DocTestParser().get_examples(page.read_text())]
        self.assertGreater(len(pages), 3)
        # In a process of their own, since they raise signals.
        script_helper.assert_python_ok(
            "-c", "import doctest, signal, sys\n"
            "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
            "sys.exit(doctest._test())", *pages, PYTHON_SAFE_INTERRUPTS="0")

    def test_map_names_real_files(self):
        text = (MANUAL / "internals.rst").read_text()
        names = re.findall(r":file:`(\w+/[^`{]+)`", text)
        self.assertGreater(len(names), 30)
        for name in names:
            self.assertTrue(any(TREE.glob(name)), name)

    def test_table_of_the_rule_is_the_codes(self):
        words = {"GRACE": "the grace", "PATIENT": "the patience", "NO": "no",
                 "SETTLE": "settles"}
        code = re.findall(r"ROW\((\w+), +(\w+),.* (\w+)\),",
                          (TREE / "Python" / "rule.c").read_text())
        manual = re.findall(r"- ``([A-Z_]+)``\n +- (.*)\n +- (.*)",
                            (MANUAL / "interrupts.rst").read_text())
        self.assertGreater(len(code), 10)
        self.assertCountEqual(manual, [(kind, words[running], words[cancel])
                                       for kind, running, cancel in code])

    def test_invariants_name_real_tests(self):
        names = re.findall(r"``(test_\w+)\.(test_\w+)``",
                           (MANUAL / "internals.rst").read_text())
        self.assertEqual(len(names), 5)
        for module, test in names:
            path = pathlib.Path(__file__).with_name(f"{module}.py")
            self.assertIn(f"def {test}(", path.read_text())

    def test_manual_page_and_help_list_every_setting(self):
        code = (TREE / "Python" / "lifecycle_options.c").read_text()
        variables = set(re.findall(r'"(PYTHON_[A-Z_]+)"', code))
        self.assertGreater(len(variables), 4)
        page = (TREE / "Misc" / "epilogue.1").read_text()
        self.assertEqual(set(re.findall(r"PYTHON_\w+", page)), variables)
        options, names = (script_helper.assert_python_ok(flag).out.decode()
                          for flag in ("--help-xoptions", "--help-env"))
        for variable in variables:
            option = variable.removeprefix("PYTHON_").lower()
            self.assertRegex(page, rf"TP\n.*-X {option}\b")
            self.assertRegex(options, rf"(?m)^-X {option}\b")
            self.assertRegex(names, rf"(?m)^{variable}\b")


class NewNameTests(unittest.TestCase):
    def test_help(self):
        for obj in (sys.setcleanuphook, sys.getcleanuphook,
                    sys.set_safe_interrupts, sys.get_safe_interrupts,
                    inspect.isframeincleanup, inspect.getcleanupframe,
                    contextlib.uninterruptible, contextlib.interruptible,
                    SkipStatement, StatementSkipped, memoryview.__leave__,
                    types.FrameType.f_in_cleanup):
            with self.subTest(obj):
                self.assertIn(inspect.getdoc(obj).splitlines()[0],
                              pydoc.render_doc(obj))

    def test_version(self):
        result = script_helper.assert_python_ok("-VV")
        self.assertRegex(result.out, rb"^Python 3\.13\..* \(Epilogue \d+\.\d")
        self.assertEqual(platform.python_implementation(), "CPython")
        self.assertEqual(platform.python_version(), sys.version.split()[0])

    def test_tour(self):
        result = script_helper.assert_python_ok("-m", "epilogue_tour")
        lines = result.out.decode().splitlines()
        self.assertIn("and then the task was cancelled", lines)
        self.assertEqual(lines[-2:], [
            "[] '' status -15",
            "['-X', 'graceful'] 'cleanup ran\\n' status -15"])
