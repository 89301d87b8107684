"""./configure's own options, and the files that it writes."""

import contextlib
import io
import shlex
import subprocess
import sys
import tempfile
import unittest
from pathlib import Path
from unittest import mock

import configure
import pin
from common import ROOT, BuildError
from config import Config


class ConfigureTests(unittest.TestCase):
    def setUp(self):
        self.home = Path(self.enterContext(tempfile.TemporaryDirectory()))

    def test_missing_compiler(self):
        with self.assertRaisesRegex(BuildError, "no-such-cc.*Install one"):
            configure.check_tools(["CC=no-such-cc"])

    def test_missing_library_is_named_with_its_package(self):
        [note] = configure.missing_libraries(
            "checking for stdlib extension module _ssl... missing\n")
        self.assertIn("libssl-dev", note)

    def test_version_only_prints(self):
        said = subprocess.check_output([ROOT / "configure", "--version"],
                                       cwd=self.home, text=True)
        self.assertIn(pin.EPILOGUE_VERSION, said)
        self.assertNotIn("Configured", said)
        self.assertEqual(list(self.home.iterdir()), [])

    def test_python_with_a_space_in_its_path(self):
        python = self.home / "my python"
        python.symlink_to(sys.executable)
        with (mock.patch.object(sys, "executable", str(python)),
              mock.patch.object(configure, "BUILD", self.home)):
            command = configure.host_python()
        said = subprocess.check_output(
            f"{command} -c {shlex.quote('print(6 * 7)')}", shell=True)
        self.assertEqual(said, b"42\n")

    def test_make_works_where_configure_was_run(self):
        root, elsewhere = self.home / "root", self.home / "elsewhere"
        for directory in root, elsewhere:
            directory.mkdir()
        (root / "Makefile.pre.in").symlink_to(ROOT / "Makefile.pre.in")
        self.enterContext(mock.patch.object(configure, "ROOT", root))
        self.enterContext(contextlib.chdir(elsewhere))
        configure.write_makefile(Config("mine", "source", []))
        self.assertIn(
            f"{root}/Tools/epilogue/main.py install mine altinstall "
            f'"" "/opt/e"',
            subprocess.check_output(["make", "-n", "install", "prefix=/opt/e"],
                                    text=True))
        Path("Makefile").write_text("theirs:\n")
        with contextlib.redirect_stdout(io.StringIO()):
            configure.write_makefile(Config("mine", "source", []))
        self.assertEqual(Path("Makefile").read_text(), "theirs:\n")
