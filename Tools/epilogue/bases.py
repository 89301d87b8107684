"""Choose the CPython to build on, and have it unpacked in build/."""

import hashlib
from pathlib import Path
from typing import NamedTuple

import fetch
import pin
import upstream
from common import BUILD, BuildError, say
from pin import Release


class Base(NamedTuple):
    source: str  # Names its directories; equal names mean equal contents.
    label: str  # Goes into the name of a configuration; empty by default.


def stock_tree(source: str) -> Path:
    return BUILD / f"{source}-stock"


def fixes_for(release: Release) -> Path | None:
    """Return Debian's packaging, which only the older release must have."""
    try:
        return fetch.debian_packaging(release)
    except fetch.Unavailable as exc:
        if release != pin.PREFERRED:
            raise fetch.Unavailable(
                f"could not fetch Debian's fixes for {release.version}: "
                f"{exc}.") from None
        say(f"note: Debian's fixes are not to be had ({exc}), so this is "
            f"CPython {release.version} as released")
        return None


def unpacked(name: str, release: Release | None, path: Path | None,
             debian_fixes: bool) -> str:
    """Unpack *path*, or else *release*; return the name of the source."""
    packaging = fixes_for(release) if release and debian_fixes else None
    source = f"cpython-{name}"
    if packaging:
        source += f"-debian{fetch.debian_revision(packaging)}"
    if not stock_tree(source).exists():
        if path is None:
            assert release is not None
            path = fetch.tarball(release)
        upstream.unpack(stock_tree(source), path, packaging)
    return source


def identify(path: Path) -> tuple[str, Release | None]:
    """Name a tarball or source tree, and say which release it is."""
    if path.is_dir():
        digest = hashlib.sha256(bytes(path))
        for file in filter(Path.is_file, [path / "Include" / "patchlevel.h",
                                          path / "configure"]):
            digest.update(file.read_bytes())
        return (digest.hexdigest()[:8],
                pin.releases().get(upstream.version_of(path) or ""))
    for release in pin.releases().values():
        problem = fetch.mismatch(release, path)
        if problem is None:
            return release.version, release
        if path.name == release.tarball:
            raise BuildError(f"{path} is not the real {release.tarball}: "
                             f"{problem}. Download it again.")
    return hashlib.sha256(path.read_bytes()).hexdigest()[:8], None


def as_given(given: str, debian_fixes: bool) -> Base:
    path = Path(given).expanduser().resolve()
    if path.exists():
        name, release = identify(path)
    elif given in pin.releases():
        name, release = given, pin.releases()[given]
    else:
        raise BuildError(f"{path} does not exist. Name a 3.13.x tarball or "
                         f"source tree, or {' or '.join(pin.releases())}.")
    if debian_fixes and release is None:
        raise BuildError(f"Debian's fixes are for CPython "
                         f"{' and '.join(pin.releases())}, and {path} is "
                         f"neither. Leave out --with-debian-fixes.")
    source = unpacked(name, release, path if path.exists() else None,
                      debian_fixes)
    label = name + "-debian" * debian_fixes
    return Base(source, "" if label == pin.PREFERRED.version else label)


def by_default(debian_fixes: bool) -> Base:
    new, old = pin.PREFERRED, pin.FALLBACK
    try:
        source = unpacked(new.version, new, None, debian_fixes)
    except fetch.Unavailable as exc:
        say(f"warning: {exc}")
        source = unpacked(old.version, old, None, debian_fixes=True)
        say(f"warning: building on CPython {old.version} with Debian's "
            f"security fixes instead. It lacks the other fixes up to "
            f"{new.version}; to have them, get {new.tarball} another way and "
            f"pass --with-cpython=PATH.")
    return Base(source, "debian" * debian_fixes)


def obtain(given: str | None = None, debian_fixes: bool = False) -> Base:
    """Act on --with-cpython and --with-debian-fixes."""
    try:
        if given is None:
            return by_default(debian_fixes)
        return as_given(given, debian_fixes)
    except fetch.Unavailable as exc:
        raise BuildError(
            f"{exc}\nCheck the network and try again, or get "
            f"{pin.PREFERRED.tarball} another way and pass "
            f"--with-cpython=PATH.") from None
