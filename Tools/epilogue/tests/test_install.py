"""Copying a staged installation into place, and taking it out again."""

import os
import tempfile
import unittest
from pathlib import Path
from unittest import mock

import deb
import install
import pin
from common import BuildError

PREFIX = Path("/opt")


class InstallTests(unittest.TestCase):
    def setUp(self):
        self.home = Path(self.enterContext(tempfile.TemporaryDirectory()))
        self.root = self.home / "root"
        self.write("root/opt/bin/theirs")
        for name in "bin/python3.13", "lib/os.py", "share/doc/epilogue/x":
            self.write(f"staged/opt/{name}")
        (self.home / "staged/opt/bin/epilogue").symlink_to("python3.13")

    def write(self, name):
        path = self.home / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(name)
        return path

    def install(self):
        install.copy_in(self.home / "staged", self.root, PREFIX)

    def listing(self):
        return sorted(self.root.rglob("*"))

    def test_uninstall_undoes_any_number_of_installs(self):
        before = self.listing()
        self.install()
        self.assertEqual(os.readlink(self.root / "opt/bin/epilogue"),
                         "python3.13")
        (self.home / "staged/opt/bin/epilogue").unlink()
        self.install()
        self.write("root/opt/lib/__pycache__/os.epilogue-313.pyc")
        self.assertEqual(install.remove(self.root, PREFIX), [])
        self.assertEqual(self.listing(), before)
        with self.assertRaisesRegex(BuildError, "nothing to uninstall"):
            install.remove(self.root, PREFIX)

    def test_what_the_user_added_is_kept(self):
        self.install()
        mine = self.write("root/opt/lib/mine.py")
        self.assertEqual(install.remove(self.root, PREFIX), [mine.parent])
        self.assertEqual(list(mine.parent.iterdir()), [mine])

    def test_shadowing_is_reported(self):
        self.install()
        bindir, stock = self.root / "opt/bin", self.write("usr/python3.13")
        with mock.patch.dict(os.environ, PATH=f"{bindir}:{stock.parent}"):
            [note] = install.shadowing(bindir, ["epilogue", "python3.13"])
        self.assertIn(str(stock), note)


class PackagingTests(unittest.TestCase):
    def test_deb_version_names_the_fixes(self):
        config = mock.Mock(source="cpython-3.13.5-debian2+deb13u1")
        with mock.patch("upstream.version_of", return_value="3.13.5"):
            self.assertEqual(
                deb.version_of(config),
                f"{pin.EPILOGUE_VERSION}+cpython3.13.5+debian2+deb13u1")
