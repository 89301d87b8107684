"""Carry the patches to another CPython release, by a three-way merge."""

import subprocess
import tempfile
from pathlib import Path

import bases
import configure
import copies
import patches
import upstream
from common import BuildError, require, say, show
from config import Config
from tree import Tree


def merge(tree: Tree, name: str, onto: Path) -> bytes:
    """Return the diff that does to *onto* what the patch of *name* does."""
    old, new = tree.upstream / name, onto / name
    if not new.is_file():
        raise BuildError(f"the new release has no {name}. Move what "
                         f"{show(tree.patch_for(name))} does to another file, "
                         f"or delete it. Nothing was changed.")
    labels = ["Epilogue", *(f"CPython {upstream.version_of(top)}"
                            for top in (tree.upstream, onto))]
    with tempfile.TemporaryDirectory() as scratch:
        ours, merged = Path(scratch, "ours"), Path(scratch, "merged")
        ours.write_bytes(patches.apply(tree.patch_for(name), old).content)
        # -E: what upstream has done just as we did is no conflict.
        result = subprocess.run(
            ["diff3", "-m", "-E", *(f"--label={label}" for label in labels),
             ours, old, new], capture_output=True, check=False)
        if result.returncode > 1:
            raise BuildError(f"cannot merge {name}: {result.stderr.decode()}")
        merged.write_bytes(result.stdout)
        return patches.diff(name, new, merged)


def carry(tree: Tree, onto: Path) -> list[str]:
    """Rewrite the patches for *onto*; return the files with conflicts."""
    if edits := tree.edits():
        raise BuildError(f"{show(tree.path / edits[0])} has an unsaved edit. "
                         f"Run 'make patches' first.")
    # Merge everything first, so that a failure changes nothing.
    merged = {name: merge(tree, name, onto)
              for name, source in sorted(tree.sources().items())
              if source == tree.patch_for(name)}
    for name, changes in merged.items():
        patches.save(tree.patch_for(name), changes)
        if not changes:
            say(f"Removed {show(tree.patch_for(name))}: upstream has it")
    return [name for name, changes in merged.items()
            if changes and patches.has_conflict(tree.patch_for(name))]


def run(config: Config, given: str = "") -> None:
    if not given:
        raise BuildError("name a tarball or source tree: "
                         "make rebase CPYTHON=PATH")
    require("diff3", "diffutils")
    onto = bases.stock_tree(bases.obtain(given).source)
    conflicts = carry(config.tree, onto)
    configure.select(configure.prepare(config.options, given=given))
    say("Patches/ is now for that release; 'git checkout Patches' undoes it.")
    if conflicts:
        raise BuildError("\n".join([
            "resolve the conflicts in these files, then run 'make patches':",
            *(f"  build/src/{name}" for name in conflicts),
            *copies.problems(onto)]))
    copies.check(onto)
