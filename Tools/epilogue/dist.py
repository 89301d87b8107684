"""Ship the fork as source: a complete tarball, or one patch."""

import tarfile
from pathlib import Path

import build
import patches
import pin
from common import ROOT, say, scratch_beside, show, write_atomically
from config import Config
from tree import GENERATED

DIST = ROOT / "dist"
NAME = f"Epilogue-{pin.EPILOGUE_VERSION}"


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
    # One time for all, so that make sees no generated file as out of date.
    time = max(path.stat().st_mtime for path in files.values())

    def anonymous(member: tarfile.TarInfo) -> tarfile.TarInfo:
        member.uid = member.gid = 0
        member.uname = member.gname = ""
        member.mtime = int(time)
        return member

    target = DIST / f"{NAME}.tar.gz"
    with scratch_beside(target) as scratch:
        with tarfile.open(scratch / "new", "w:gz", compresslevel=6) as archive:
            for name, path in sorted(files.items()):
                archive.add(path, str(Path(NAME, name)), filter=anonymous)
        (scratch / "new").replace(target)
    say(f"Wrote {show(target)}")


def diff(config: Config) -> None:
    target = DIST / f"{NAME}.patch"
    write_atomically(target, b"".join(
        patches.diff(name, config.upstream / name, config.tree.path / name)
        for name in changed_files(config)))
    say(f"Wrote {show(target)}; apply it with patch -p1")
