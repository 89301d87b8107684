"""The assembled tree: upstream's files, patched, with ours laid over them.

A manifest records, for each file that differs from upstream, a hash of the
repository file that it was made from and a hash of what was written.  That
is how an unsaved edit in the tree is told from a change in the repository.
"""

import hashlib
import json
import os
import shutil
from collections.abc import Iterator
from pathlib import Path

import patches
from common import BuildError, say, scratch_beside, show, write_atomically

OUR_DIRECTORIES = ("Doc", "Include", "Lib", "Misc", "Modules", "Objects",
                   "Python", "Tools")
MANIFEST = ".epilogue-manifest"
# Rewritten by generate.py, so never patched and never saved.
GENERATED = frozenset({
    "Include/internal/pycore_opcode_metadata.h",
    "Include/internal/pycore_uop_ids.h",
    "Include/internal/pycore_uop_metadata.h",
    "Include/opcode_ids.h",
    "Lib/_opcode_metadata.py",
    "Python/executor_cases.c.h",
    "Python/generated_cases.c.h",
    "Python/opcode_targets.h",
    "Python/optimizer_cases.c.h",
    "Python/stdlib_module_names.h",
})


def digest(path: Path) -> str | None:
    if not path.is_file():
        return None
    return hashlib.sha256(path.read_bytes()).hexdigest()


def walk(top: Path) -> Iterator[str]:
    """Yield the files under *top*, without caches and editors' litter."""
    for directory, subdirectories, names in os.walk(top):
        subdirectories[:] = [name for name in subdirectories
                             if name != "__pycache__" and name[0] != "."]
        prefix = os.path.relpath(directory, top)
        for name in names:
            if name[0] not in ".#" and not name.endswith("~"):
                yield os.path.normpath(os.path.join(prefix, name))


class Tree:
    def __init__(self, repository: Path, upstream: Path, path: Path,
                 exact: bool = True) -> None:
        """*exact*: the patches' line numbers are those of this upstream."""
        self.exact = exact
        self.repository = repository
        self.upstream = upstream
        self.path = path
        manifest = path / MANIFEST
        self.manifest: dict[str, list[str | None]] = (
            json.loads(manifest.read_text()) if manifest.exists() else {})

    def patch_for(self, name: str) -> Path:
        return self.repository / "Patches" / f"{name}.patch"

    def sources(self) -> dict[str, Path]:
        """Map each file that we add or change to its file or patch here."""
        found = {f"{top}/{name}": self.repository / top / name
                 for top in OUR_DIRECTORIES
                 for name in walk(self.repository / top)}
        for name in found:
            if (self.upstream / name).exists():
                raise BuildError(f"{name} is one of CPython's files. Edit it "
                                 f"in {show(self.path)} and run 'make patches'"
                                 f", or give your file another name.")
        for name in walk(self.repository / "Patches"):
            if not name.endswith(".patch"):
                raise BuildError(f"Patches/{name} is not a patch. Remove it.")
            name = name.removesuffix(".patch")
            found[name] = self.patch_for(name)
        return found

    def is_edited(self, name: str) -> bool:
        """Does the tree's file differ from what was last written there?"""
        mine, theirs = self.path / name, self.upstream / name
        if not mine.exists():
            return False
        if name in self.manifest:
            return digest(mine) != self.manifest[name][1]
        if theirs.exists():
            a, b = mine.stat(), theirs.stat()
            if (a.st_size, a.st_mtime_ns) == (b.st_size, b.st_mtime_ns):
                return False
        return digest(mine) != digest(theirs)

    def edits(self) -> list[str]:
        names = {*self.manifest, *walk(self.upstream)} - GENERATED
        return sorted(filter(self.is_edited, names))

    def _content(self, name: str, source: Path | None) -> bytes | None:
        original = self.upstream / name
        if source is None:
            return original.read_bytes() if original.exists() else None
        if source == self.patch_for(name):
            return patches.apply(source, original).content
        return source.read_bytes()

    def _record(self, name: str, source: Path | None) -> None:
        if source is None or not source.exists():
            self.manifest.pop(name, None)
        else:
            self.manifest[name] = [digest(source), digest(self.path / name)]
        write_atomically(self.path / MANIFEST,
                         json.dumps(self.manifest, indent=0).encode())

    def _is_outdated(self, name: str, source: Path | None) -> bool:
        recorded = self.manifest.get(name, [None])[0]
        return (digest(source) if source else None) != recorded

    def assemble(self) -> list[str]:
        """Bring the tree up to date, and return the files that changed."""
        sources = self.sources()
        # Work everything out first, so that a failure changes nothing.
        wanted = {name: self._content(name, sources.get(name))
                  for name in sorted({*sources, *self.manifest})
                  if self._is_outdated(name, sources.get(name))
                  or not (self.path / name).exists()}
        for name, content in wanted.items():
            target = self.path / name
            if self.is_edited(name) and target.read_bytes() != content:
                raise self._conflict(name)
        if not self.path.exists():
            say(f"Assembling {show(self.path)}")
            with scratch_beside(self.path) as scratch:
                shutil.copytree(self.upstream, scratch / "tree",
                                ignore=shutil.ignore_patterns("__pycache__"))
                (scratch / "tree").rename(self.path)
        changed = []
        for name, content in wanted.items():
            target, original = self.path / name, self.upstream / name
            if content is None:
                target.unlink(missing_ok=True)
            elif not target.exists() or target.read_bytes() != content:
                model = original if original.exists() else sources[name]
                write_atomically(target, content, model.stat().st_mode & 0o777)
                changed.append(name)
            self._record(name, sources.get(name))
        return changed

    def _conflict(self, name: str) -> BuildError:
        return BuildError(
            f"{show(self.path / name)} has an unsaved edit, and its source in "
            f"the repository has changed too. Neither was touched. Move the "
            f"edited file aside, run make, redo the edit and run "
            f"'make patches'.")

    def save(self, why: str = "", features: str = "") -> list[Path]:
        """Carry the tree's edits back to the repository."""
        self.assemble()
        sources = self.sources()
        saved = []
        for name in sorted({*self.edits(), *self._moved(sources)}):
            original, edited = self.upstream / name, self.path / name
            if original.exists():
                source = self.patch_for(name)
                patches.save(source, patches.diff(name, original, edited),
                             why, features)
            else:
                source = sources[name]
                shutil.copyfile(edited, source)
            self._record(name, source)
            saved.append(source)
        return saved

    def _moved(self, sources: dict[str, Path]) -> list[str]:
        return [name for name, source in sources.items()
                if self.exact and source == self.patch_for(name)
                and patches.apply(source, self.upstream / name).moved]

    def try_patches(self, upstream: Path) -> None:
        """Fail unless every patch applies to another *upstream* too."""
        for name, source in self.sources().items():
            if source == self.patch_for(name):
                patches.apply(source, upstream / name)

    def problems(self) -> list[str]:
        """List the patches that are stale, unexplained or out of place."""
        self.assemble()
        sources = self.sources()
        found = [f"{show(self.path / name)} has an unsaved edit: "
                 f"run 'make patches'" for name in self.edits()]
        found += [f"{show(sources[name])} is stale (its line numbers have "
                  f"moved): run 'make patches'"
                  for name in self._moved(sources)]
        for name, source in sources.items():
            if source != self.patch_for(name):
                continue
            if name in GENERATED:
                found.append(f"{show(source)} patches a generated file")
            if not patches.is_explained(source):
                found.append(f"{show(source)} does not say why it exists")
            if patches.has_conflict(source):
                found.append(f"{show(self.path / name)} has conflict markers: "
                             f"resolve them and run 'make patches'")
        return found
