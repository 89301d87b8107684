"""./configure --release, and what is built with it."""

import contextlib
import io
import os
import tempfile
import unittest
from pathlib import Path

import build
import deb
import release
from common import BuildError
from config import Config
from progress import Progress


class Case(unittest.TestCase):
    def setUp(self):
        self.home = Path(self.enterContext(tempfile.TemporaryDirectory()))
        self.said = self.enterContext(
            contextlib.redirect_stdout(io.StringIO()))


class RecipeTests(Case):
    def program(self, name, refuses="nothing"):
        path = self.home / name
        path.write_text(f'#!/bin/sh\ncase "$*" in *{refuses}*) exit 1; esac\n')
        path.chmod(0o755)
        return str(path)

    def test_whole_recipe(self):
        options = release.expand(["--release", "--prefix=/opt/e"], ["gcc"])
        self.assertEqual(
            [option.partition("=")[0] for option in options],
            ["--enable-optimizations", "PROFILE_TASK", "--with-lto",
             "CFLAGS_NODIST", "--prefix"])
        self.assertEqual(release.expand(["--release", *options], ["gcc"]),
                         options)
        self.assertEqual(self.said.getvalue(), "")

    def test_only_on_request(self):
        self.assertEqual(release.expand(["--prefix=/opt/e"], ["gcc"]),
                         ["--prefix=/opt/e"])

    def test_options_that_are_given_decide(self):
        options = release.expand(["--release", "--without-lto"], ["gcc"])
        self.assertNotIn("--with-lto", options)
        self.assertIn("--enable-optimizations", options)
        self.assertIn("--without-lto takes the place", self.said.getvalue())

    def test_compiler_without_lto(self):
        options = release.expand(["--release"],
                                 [self.program("gcc", refuses="-flto")])
        self.assertNotIn("--with-lto", options)
        self.assertIn("--enable-optimizations", options)
        self.assertRegex(self.said.getvalue(),
                         "without link-time optimisation.*-flto.*apt install")

    def test_missing_tool_is_named_and_done_without(self):
        tools = [f"LLVM_AR={self.program('ar')}",
                 f"LLVM_PROFDATA={self.home}/gone"]
        self.assertEqual(
            release.expand(["--release", *tools], [self.program("clang")]),
            ["--with-lto", *tools])
        self.assertRegex(self.said.getvalue(),
                         "profile-guided.*/gone was not found.*install llvm")

    def test_tool_is_found_beside_clang(self):
        tool = self.program("llvm-profdata")
        (self.home / "bin").mkdir()
        (link := self.home / "bin" / "clang").symlink_to(self.program("clang"))
        self.assertIn(f"LLVM_PROFDATA={Path(tool).resolve()}",
                      release.expand(["--release"], [str(link)]))

    def test_debug_build_is_refused(self):
        with self.assertRaisesRegex(BuildError, "--with-pydebug"):
            release.expand(["--release", "--with-pydebug"], ["gcc"])

    def test_package_is_a_release_unless_told_otherwise(self):
        for options, told, expected in [([], "", True), ([], "no", False),
                                        (["--with-pydebug"], "", False)]:
            with self.subTest(options=options, told=told):
                chosen = deb.options_for(Config("a", "b", options), told)
                self.assertEqual("--release" in chosen, expected)
        with self.assertRaisesRegex(BuildError, "RELEASE=maybe"):
            deb.options_for(Config("a", "b", []), "maybe")


class BuildTests(Case):
    def test_only_a_change_of_c_is_trained_again(self):
        stamp = self.home / "profile-run-stamp"
        for name, time in [("a.c", 1), (stamp.name, 2), ("a.py", 3)]:
            (self.home / name).touch()
            os.utime(self.home / name, (time, time))
        build.forget_stale_profile(self.home, self.home)
        self.assertTrue(stamp.exists())
        (self.home / "a.h").touch()
        build.forget_stale_profile(self.home, self.home)
        self.assertFalse(stamp.exists())

    def test_progress(self):
        report = Progress()
        for line in ["Building with support for profile generation:",
                     "gcc -c -flto -fno-lto -o Python/ceval.o ceval.c",
                     "gcc -flto -fno-lto -o python Programs/python.o",
                     "Using random seed: 1",
                     "0:00:09 load avg: 1.90 [ 4/45] test_a passed",
                     "0:00:10 load avg: 1.90 [ 5/45] test_b passed",
                     "Rebuilding with profile guided optimizations:",
                     "a.c:1:1: warning: not found [-Wmissing-profile]",
                     "b.c:1:1: warning: unused [-Wunused]",
                     "b.c:2:1: warning: unused [-Wunused]",
                     "gcc -flto -o python Programs/python.o"]:
            report(line)
        self.assertEqual(
            [line.strip()[:11] for line in self.said.getvalue().splitlines()],
            ["Step 1 of 3", "[1] Python/", "Step 2 of 3", "5 of 45 tes",
             "Step 3 of 3", "b.c:1:1: wa", "Linking, wh"])

    def test_no_step_is_shown_when_there_is_nothing_to_do(self):
        Progress()("Rebuilding with profile guided optimizations:")
        self.assertEqual(self.said.getvalue(), "")
