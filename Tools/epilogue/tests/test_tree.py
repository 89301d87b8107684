"""Assembling the tree, and saving edits back as patches."""

import contextlib
import io
import tempfile
import unittest
from pathlib import Path

import dist
import features
import patches
import rebase
from common import BuildError
from tree import Tree

ORIGINAL = "".join(f"line {n}\n" for n in range(20))
EDITED = ORIGINAL.replace("line 10", "hook")


class TreeTests(unittest.TestCase):
    def setUp(self):
        self.home = Path(self.enterContext(tempfile.TemporaryDirectory()))
        self.enterContext(contextlib.redirect_stdout(io.StringIO()))
        self.upstream = self.write("stock/Python/theirs.c", ORIGINAL)
        self.ours = self.write("repository/Python/ours.c", "ours\n")
        self.patch = self.home / "repository/Patches/Python/theirs.c.patch"
        self.file = self.home / "tree/Python/theirs.c"
        self.tree().assemble()

    def write(self, name, text):
        path = self.home / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
        return path

    def tree(self, name="tree"):
        return Tree(self.home / "repository", self.home / "stock",
                    self.home / name)

    def save_edit(self, why="Because."):
        self.file.write_text(EDITED)
        self.tree().save(why)

    def test_only_what_changed_is_written(self):
        self.assertEqual(self.tree().assemble(), [])
        self.ours.write_text("changed\n")
        self.assertEqual(self.tree().assemble(), ["Python/ours.c"])

    def test_edit_becomes_a_patch_and_back(self):
        self.save_edit()
        self.assertTrue(self.patch.read_text().startswith("Because.\n"))
        self.assertEqual(self.tree().problems(), [])
        self.tree("other").assemble()
        self.assertEqual((self.home / "other/Python/theirs.c").read_text(),
                         EDITED)
        self.file.write_text(ORIGINAL)
        self.tree().save()
        self.assertFalse(self.patch.exists())

    def test_unsaved_edit_is_never_overwritten(self):
        self.save_edit()
        self.file.write_text("unsaved\n")
        self.tree().assemble()
        self.assertIn("unsaved edit", str(self.tree().problems()))
        self.patch.unlink()
        with self.assertRaisesRegex(BuildError, "Neither was touched"):
            self.tree().assemble()
        self.assertEqual(self.file.read_text(), "unsaved\n")

    def test_unexplained_and_stale_patches(self):
        self.save_edit(why="")
        self.assertIn("does not say why", str(self.tree().problems()))
        self.upstream.write_text("new line\n" + ORIGINAL)
        self.assertIn("stale", str(self.tree("other").problems()))

    def test_patch_that_does_not_apply_leaves_nothing(self):
        self.save_edit()
        self.upstream.write_text(ORIGINAL.replace("line 8", "moved on"))
        with self.assertRaisesRegex(BuildError, "theirs.c.patch"):
            self.tree("other").assemble()
        self.assertFalse((self.home / "other").exists())

    def rebase(self, text):
        """Carry a saved edit to a release whose file holds *text*."""
        self.save_edit()
        self.write("next/Python/theirs.c", text)
        conflicts = rebase.carry(self.tree(), self.home / "next")
        tree = Tree(self.home / "repository", self.home / "next",
                    self.home / "rebased")
        tree.assemble()
        return conflicts, tree, (tree.path / "Python/theirs.c").read_text()

    def test_rebase_merges_a_change_nearby(self):
        conflicts, tree, text = self.rebase(ORIGINAL.replace("line 8", "new"))
        self.assertEqual((conflicts, tree.problems()), ([], []))
        self.assertEqual(text, EDITED.replace("line 8", "new"))
        self.assertEqual(patches.reason(self.patch), "Because.")

    def test_rebase_leaves_conflict_markers(self):
        conflicts, tree, text = self.rebase(ORIGINAL.replace("line 10", "new"))
        self.assertEqual(conflicts, ["Python/theirs.c"])
        self.assertRegex(text, "<{7} Epilogue\nhook\n={7}\nnew\n>{7} ")
        self.assertIn("conflict markers", str(tree.problems()))

    def test_rebase_drops_what_upstream_has(self):
        self.rebase(EDITED)
        self.assertFalse(self.patch.exists())

    def test_one_feature_as_a_diff(self):
        self.write("repository/Python/with_skip.c", "skip\n")
        self.write("repository/Python/graceful.c", "graceful\n")
        self.ours.unlink()
        self.file.write_text(EDITED)
        self.tree().save("Because.", "skip, exit")
        self.assertEqual(features.problems(self.tree()), [])
        text = dist.feature_diff(self.tree(), features.resolve("PEP 377"))
        self.assertRegex(text, rb"(?s)Because\..*\+hook.*\+skip")
        self.assertNotIn(b"graceful", text)
        self.assertRaisesRegex(BuildError, "choose from", features.resolve, "")

    def test_every_patch_and_c_file_has_a_feature(self):
        self.save_edit()
        self.assertRegex(str(features.problems(self.tree())),
                         "ours.c belongs to no feature.*'Features:' line")
