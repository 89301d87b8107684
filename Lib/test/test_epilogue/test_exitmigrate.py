"""python -m exitmigrate"""

import contextlib
import io
import os
import pathlib
import shutil
import subprocess
import sys
import textwrap
import unittest
from unittest import mock

from exitmigrate.cli import main
from test import support
from test.support import os_helper, script_helper

BEFORE = """\
class C:  # caf\xe9
    def __exit__(self, kind, value, tb):  # stays
        return '\xe9', kind is None, tb
"""
AFTER = """\
class C:  # caf\xe9
    def __leave__(self, value):  # stays
        tb = None if value is None else value.__traceback__
        return '\xe9', value is None, tb
"""


def in_class(method):
    return "class C:\n" + textwrap.indent(textwrap.dedent(method), "    ")


class MigrateTests(unittest.TestCase):
    def setUp(self):
        self.directory = pathlib.Path(self.enterContext(os_helper.temp_dir()))
        self.path = self.directory / "module.py"

    def run_tool(self, *options):
        out, err = (io.TextIOWrapper(io.BytesIO(), "utf-8") for _ in range(2))
        with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
            status = main([*options, str(self.directory)])
        out.seek(0)
        err.seek(0)
        return status, out.read(), err.read()

    def migrate(self, source, *options):
        self.path.write_text(source, encoding="utf-8")
        status, self.report, errors = self.run_tool("--write", *options)
        self.assertEqual((status, errors), (0, ""))
        return self.path.read_text(encoding="utf-8")

    def test_files_as_people_save_them(self):
        for save in (
            lambda text: text.encode(),
            lambda text: text.replace("\n", "\r\n").encode(),
            lambda text: text.replace("\n", "\r").encode(),
            lambda text: text.encode("utf-8-sig"),
            lambda text: ("# coding: latin-1\n" + text).encode("latin-1"),
            lambda text: text.replace("    ", "\t").encode(),
            lambda text: text.rstrip().encode(),
            lambda text: ("\f\n'\u2028'\n" + text).encode(),
        ):
            self.path.write_bytes(save(BEFORE))
            self.assertEqual(self.run_tool("--write")[0], 0)
            self.assertEqual(self.path.read_bytes(), save(AFTER))

    def test_signatures(self):
        for before, after in [
            ("self, *args", "self, exc"),
            ("self, *exc", "self, exc"),
            ("self, *a, **k", "self, exc"),
            ("self,t,v,tb", "self,v"),
            ("self, t, *rest", "self, exc"),
            ("self, t, v, tb, /", "self, v, /"),
            ("\n  self,\n  t,\n  v,\n  tb,\n", "\n  self,\n  v,\n"),
            ("self, t,\n  v, tb", "self,\n  v"),
            ("\n  self,\n  t,  # a, b\n  v,  # c\n  tb  # d\n",
             "\n  self,\n  # a, b\n  v,  # c\n    # d\n"),
        ]:
            with self.subTest(before):
                self.assertEqual(
                    self.migrate(f"class C:\n def __exit__({before}): pass"),
                    f"class C:\n def __leave__({after}): pass")

    def test_typed_code_keeps_a_declaration(self):
        for head, name, added in [
            ("import typing as t\n", "t.TYPE_CHECKING", ""),
            ("from typing import TYPE_CHECKING\n", "TYPE_CHECKING", ""),
            ("import os\n", "TYPE_CHECKING", "TYPE_CHECKING = False\n\n\n"),
        ]:
            for before, after in [
                ("self, *a: object", "self, exc: BaseException | None"),
                ("self, t: A, v: B[1, 2], tb: (C)", "self, v: B[1, 2]"),
            ]:
                self.assertEqual(
                    self.migrate(
                        f"{head}class C:\n def __exit__({before}): pass"),
                    f"{head}{added}class C:\n def __leave__({after}): pass\n\n"
                    f" if {name}:\n\n     def __exit__({before}): ...")
                self.assertEqual(self.run_tool("--check")[0], 0)

    def test_untyped_adds_no_name(self):
        self.assertEqual(
            self.migrate("class C:\n def __exit__(self, t, v, b) -> None: 0",
                         "--untyped"),
            "class C:\n def __leave__(self, v) -> None: 0")

    def test_long_declaration_is_split(self):
        source = in_class(
            f"def __exit__(self, t, v, {'b' * 40}) -> None: pass")
        self.assertLess(max(map(len, self.migrate(source).splitlines())), 80)

    def test_patch_through_a_name_that_cannot_be_followed(self):
        scope = {}
        exec(self.migrate(BEFORE + textwrap.dedent("""\
            C.__enter__, log = lambda self: 0, []
            for cls in [C]:
                inner = cls.__exit__
                cls.__exit__ = lambda *args: log.append(inner(*args))
            with C(): pass
            """)), scope)
        self.assertEqual(scope["log"], [("\xe9", True, None)])

    def test_behaviour_is_kept(self):
        class Falsy(Exception):
            __bool__ = lambda self: False  # noqa: E731

        try:
            raise Falsy
        except Falsy as exc:
            cases = [(None, None, None), (Falsy, exc, exc.__traceback__)]
        for method in [
            "def __exit__(self, type, value, tb): return type, value, tb",
            "def __exit__(self, t, v, tb): 'Doc.'; return bool(t), t is None",
            "def __exit__(self, *args):\n exc = 1\n return args, exc",
            "def __exit__(self, *exc):\n '''Doc.\n # text'''\n return exc",
            f"def __exit__(s, t, {'v' * 40}, tb):\n return t, tb",
            "def __exit__(self, t, *rest): return t, rest",
            "def __exit__(self, t, v, *rest): return t is not None, rest",
            "def __exit__(self, t, v, tb, *rest): return rest",
            "def __exit__(self, t, v, tb): return f'{t is None = }'",
            "def __exit__(self, t, v, tb):\n @id\n def f(): t\n return tb",
            "def __exit__(self, t, v, tb): return (lambda: dict(tb=tb))()",
        ]:
            for options in [], ["--portable"]:
                with self.subTest(method, options=options):
                    old, new = {}, {}
                    exec(in_class(method), old)
                    exec(self.migrate(in_class(method), *options), new)
                    self.assertIn("1 changed", self.report)
                    for case in cases:
                        self.assertEqual(new["C"]().__exit__(*case),
                                         old["C"]().__exit__(*case))

    def test_portable(self):
        self.assertEqual(
            self.migrate(in_class("async def __aexit__(self, *a): pass\n"),
                         "--portable"),
            in_class("""\
                async def __aleave__(self, exc): pass

                async def __aexit__(self, *a):
                    return await C.__aleave__(self, a[1])
                """))
        self.assertEqual(self.run_tool("--check", "--portable")[0], 0)
        decorated = "from m import C as Base\n@dataclass\n" + BEFORE
        self.assertIn(" C.__leave__(", self.migrate(decorated, "--portable"))
        nested = "class Outer:\n" + textwrap.indent(BEFORE, "    ")
        self.assertIn("__class__.__leave__(self, value)",
                      self.migrate(nested, "--portable"))

    def test_reasons_for_leaving_one(self):
        plain = in_class("def __exit__(self, *args): pass\n")
        for source, reason in [
            (in_class("@d\ndef __exit__(self, *a): pass"), "decorator"),
            (in_class("def __exit__(self, exc): pass"), "already takes fewer"),
            (in_class("def __exit__(s, a=1, b=1, c=1): pass"), "defaults"),
            (in_class("def __exit__(*a): pass"), "its parameters are not"),
            (in_class("def __exit__(s, a, b, c): b = 1"), "binds b again"),
            (in_class("def __exit__(s, *a, **k): f(k)"), "keyword arguments"),
            (in_class("def __exit__(s, *a): f(locals())"), "locals()"),
            (in_class("__exit__ = f"), "not a def in a class"),
            (plain + "    close = __exit__", "names __exit__ again"),
            (plain + "    __leave__ = f", "already has __leave__"),
            (plain.replace("C:", "C(Protocol[T]):"), "protocol"),
            (plain + "x.__exit__()", "module.py:3 may call it"),
            (plain + "patch.object(C, '__exit__')", "may replace it"),
            (plain + "patch('m.C.__exit__')", "may replace it"),
            (BEFORE + "x.__exit__(1, 2, tb=3)", "may call it"),
            (plain + "D = C\nD.__exit__ = f", "module.py:4 may replace it"),
            ("@audited\n" + plain, "decorator audited"),
            (plain.replace("C:", "C(metaclass=M):"), "metaclass"),
            ("class B:\n def __init_subclass__(c): pass\n"
             + plain.replace("C:", "C(B):"), "__init_subclass__ of B"),
            (BEFORE + "x.__exit__(KeyError, None, None)", "disagree"),
            (BEFORE + "x.__exit__(None, error, None)", "disagree"),
            (plain + "x.__exit__(Custom, None, None)", "disagree"),
            (plain.replace(": pass", ":\n     # type: (...) -> None\n     1"),
             "'# type:' comment"),
            (plain.replace(": pass", ":  # noqa\n     1"), "'# noqa' comment"),
        ]:
            with self.subTest(source):
                self.assertEqual(self.migrate(source), source)
                self.assertIn(reason, self.report.partition("left: ")[2])

    def test_which_files(self):
        names = ["a.pyw", "b.pyi", "c.ipynb", "x/site-packages/d.py",
                 "conda/conda-meta/e.py", "to/f.py", "to/f.dist-info/R"]
        for name in names:
            (path := self.directory / name).parent.mkdir(parents=True,
                                                         exist_ok=True)
            path.write_bytes(BEFORE.encode())
        status, report, _ = self.run_tool("--write")
        self.assertEqual([name for name in names if (self.directory / name)
                          .read_bytes() != BEFORE.encode()], ["a.pyw"])
        self.assertRegex(report, r"b.pyi: left: it is a stub")
        self.assertRegex(report, r"c.ipynb: left: it is a notebook")
        self.assertEqual((status, report.count("not searched")), (0, 3))

    def test_hard_links_are_left(self):
        self.path.touch()
        (self.directory / "other.txt").hardlink_to(self.path)
        self.assertEqual(self.migrate(BEFORE), BEFORE)
        self.assertIn("hard links", self.report)

    def test_long_expression(self):
        source = in_class("def __exit__(s, t, v, tb): return t is "
                          + " + ".join("v" * 400))
        with support.infinite_recursion(support.get_recursion_depth() + 100):
            self.assertIn("__leave__", self.migrate(source))

    @support.requires_subprocess()
    def test_closed_pipe(self):
        self.path.write_bytes(BEFORE.encode())
        reader, writer = os.pipe()
        os.close(reader)
        self.addCleanup(os.close, writer)
        result = subprocess.run(
            [sys.executable, "-m", "exitmigrate", self.path],
            stdout=writer, stderr=subprocess.PIPE)
        self.assertEqual((result.returncode, result.stderr), (141, b""))

    def test_report(self):
        self.path.write_text(textwrap.dedent("""\
            class A:
                def __exit__(self, *args): pass
                async def __aexit__(self, *args): await x.__aexit__(*args)
            class B:
                def __exit__(self, t, v, tb): print(v)
            """))
        status, report, _ = self.run_tool()
        self.assertEqual(status, 0)
        self.assertEqual(report.replace(str(self.path), "").splitlines(), [
            ":2: A.__exit__ ignores its arguments; becomes __leave__",
            ":3: A.__aexit__ forwards its arguments; becomes __aleave__",
            ":3: calls __aexit__ by hand",
            ":5: B.__exit__ uses its arguments; becomes __leave__",
            "3 to change, 0 left, 1 called by hand"])

    def test_check_and_diff_write_nothing(self):
        self.path.write_bytes(BEFORE.encode())
        status, diff, report = self.run_tool("--check", "--diff")
        self.assertEqual(status, 1)
        self.assertIn("\n+    def __leave__(self, value):", diff)
        self.assertIn("1 to change", report)
        self.assertEqual(self.path.read_bytes(), BEFORE.encode())

    def test_bad_files_are_reported_and_passed_over(self):
        bad = {"a.py": (b"def (", "syntax error on line 1"),
               "b.py": (b"'\xff'", "cannot decode"),
               "c.py": ("x".encode("utf-16"), "UTF-16"),
               "d.py": (b"\0", "null bytes")}
        for name, (data, _) in bad.items():
            (self.directory / name).write_bytes(data)
        self.path.write_bytes(BEFORE.encode())
        status, _, errors = self.run_tool("--write", "missing.py")
        self.assertEqual(status, 2)
        self.assertIn("missing.py: error: No such file", errors)
        for name, (_, cause) in bad.items():
            self.assertRegex(errors, f"{name}: error: .*{cause}")
        self.assertEqual(self.path.read_bytes(), AFTER.encode())

    def test_failed_write_loses_nothing(self):
        self.path.write_bytes(BEFORE.encode())
        with mock.patch("os.fsync", side_effect=OSError(28, "Disk full")):
            status, report, errors = self.run_tool("--write")
        self.assertEqual(status, 2)
        self.assertIn("Disk full", errors)
        self.assertIn("0 changed", report)
        self.assertEqual(self.path.read_bytes(), BEFORE.encode())
        self.assertEqual(os.listdir(self.directory), ["module.py"])

    @os_helper.skip_unless_symlink
    def test_mode_and_links_are_kept(self):
        self.path.write_bytes(BEFORE.encode())
        self.path.chmod(0o751)
        (link := self.directory / "link.py").symlink_to(self.path)
        script_helper.assert_python_ok("-m", "exitmigrate", "--write", link)
        self.assertTrue(link.is_symlink())
        self.assertEqual(self.path.stat().st_mode & 0o777, 0o751)
        self.assertEqual(self.path.read_bytes(), AFTER.encode())


# The tests of the library's modules that define an exit.
LIBRARY_TESTS = """
    test_asyncio test_calendar test_codecs test_concurrent_futures.test_wait
    test_concurrent_futures.test_thread_pool test_contextlib
    test_contextlib_async test_dbm_dumb test_dbm_sqlite3 test_decimal
    test_fileinput test_ftplib test_imaplib test_importlib test_io test_logging
    test_mailbox test_multiprocessing_fork test_os test_runpy test_selectors
    test_shelve test_smtplib test_subprocess test_tarfile test_tempfile
    test_threading test_unittest test_urllib_response test_warnings test_wave
    test_weakset test_zipfile
""".split()


class LibraryTests(unittest.TestCase):
    @support.requires_resource("cpu")
    def test_migrated_library_passes_its_tests(self):
        library = pathlib.Path(os.__file__).parent
        copy = pathlib.Path(self.enterContext(os_helper.temp_dir()), "Lib")
        roles = "_cleanup_roles.py"  # It names exits, as a patch would.
        shutil.copytree(library, copy, ignore=shutil.ignore_patterns(
            "test", "site-packages", "__pycache__", roles))
        result = script_helper.assert_python_ok("-m", "exitmigrate", "--write",
                                                "--untyped", copy)
        self.assertRegex(result.out, rb"\n7\d changed")
        shutil.copy(library / roles, copy)
        (copy / "test").symlink_to(library / "test")
        options = "-X", "frozen_modules=off"
        script_helper.assert_python_ok(
            *options, "-c", "import _epilogue, tempfile as t; assert "
            "_epilogue.is_trampoline(t.TemporaryDirectory.__exit__)",
            PYTHONPATH=str(copy))
        script_helper.assert_python_ok(
            *options, "-m", "test", "-j4", "--rerun",
            # These check where the library is, and so fail on any copy.
            "--ignore=*frozen.test_finder*FindSpecTests*",
            # dir() lists the __leave__ that _pyio now defines, unlike _io.
            "--ignore=test_RawIOBase_io_in_pyio_match",
            *LIBRARY_TESTS, PYTHONPATH=str(copy))
