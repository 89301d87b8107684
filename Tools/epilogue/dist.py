"""Ship the fork as source: a complete tarball, or a patch."""

import tarfile
import textwrap
from pathlib import Path

import build
import features
import patches
import pin
from common import ROOT, say, scratch_beside, show, write_atomically
from config import Config
from tree import GENERATED, Tree

DIST = ROOT / "dist"
NAME = f"Epilogue-{pin.EPILOGUE_VERSION}"
PREAMBLE = """\
{}

One feature of Epilogue, for review, under the PSF License Version 2.  The
hooks in CPython's files come first, then the new files, then the tests.  A
patch that several features share is given whole, so this applies to CPython
but does not build alone.

{}
"""


def changed_files(config: Config) -> list[str]:
    """Name what differs from upstream, less the tools that assemble it."""
    tree = build.refresh_sources(config)
    return sorted(name for name in {*tree.manifest, *GENERATED}
                  if not name.startswith("Tools/epilogue/"))


def tarball(config: Config) -> None:
    changed = changed_files(config)
    upstream = [str(path.relative_to(config.upstream))
                for path in config.upstream.rglob("*")
                if path.is_file() and "__pycache__" not in path.parts]
    files = {name: config.tree.path / name for name in {*upstream, *changed}}
    files["README.epilogue.rst"] = ROOT / "README.rst"
    files["LICENSE.epilogue"] = ROOT / "LICENSE"
    # One time for all, so that make sees no generated file as out of date.
    time = max(path.stat().st_mtime for path in files.values())

    def anonymous(member: tarfile.TarInfo) -> tarfile.TarInfo:
        member.uid = member.gid = 0
        member.uname = member.gname = ""
        member.mode = 0o755 if member.mode & 0o100 else 0o644
        member.mtime = int(time)
        return member

    target = DIST / f"{NAME}.tar.gz"
    with scratch_beside(target) as scratch:
        with tarfile.open(scratch / "new", "w:gz", compresslevel=6) as archive:
            for name, path in sorted(files.items()):
                archive.add(path, str(Path(NAME, name)), filter=anonymous)
        (scratch / "new").replace(target)
    say(f"Wrote {show(target)}")


def whole_diff(config: Config) -> bytes:
    licence = "LICENSE.epilogue"
    return b"".join([
        patches.diff(licence, config.upstream / licence, ROOT / "LICENSE"),
        *(patches.diff(name, config.upstream / name, config.tree.path / name)
          for name in changed_files(config))])


def what_it_needs(tree: Tree, feature: str) -> str:
    return "\n".join([
        "To build, it needs these features too, and what they need in turn:",
        *(textwrap.fill(f"{other}, for {', '.join(names)}", 78,
                        initial_indent="  ", subsequent_indent="    ")
          for other, names in features.needs(tree, feature).items()),
        "'make diff' writes them all as one patch, which does build."])


def feature_diff(tree: Tree, feature: str) -> bytes:
    """Return the hooks with their reasons, then our files, then the tests."""
    tree.assemble()
    files = features.files(tree, feature)
    parts = [PREAMBLE.format(features.FEATURES[feature].title,
                             what_it_needs(tree, feature)).encode()]
    for name in sorted(files, key=lambda name: (
            "/test/" in name, files[name] != tree.patch_for(name))):
        if files[name] == tree.patch_for(name):
            parts.append(f"\n{patches.reason(files[name])}\n\n".encode())
        parts.append(patches.diff(name, tree.upstream / name,
                                  tree.path / name))
    return b"".join(parts)


def diff(config: Config, feature: str = "") -> None:
    if feature:
        feature = features.resolve(feature)
        target = DIST / f"{NAME}-{feature}.patch"
        write_atomically(target, feature_diff(config.tree, feature))
        say(f"Wrote {show(target)}\n{what_it_needs(config.tree, feature)}")
    else:
        target = DIST / f"{NAME}.patch"
        write_atomically(target, whole_diff(config))
        say(f"Wrote {show(target)}; apply it with patch -p1")
