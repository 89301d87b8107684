"""Obtain the pinned CPython tarball: from the cache, apt or python.org."""

import hashlib
import http.client
import os
import shutil
import subprocess
import urllib.request
from pathlib import Path

import pin
from common import BuildError, say, scratch_beside

KEYRING = Path("/usr/share/keyrings/debian-archive-keyring.gpg")


class Unavailable(Exception):
    """One route cannot supply the file; another might."""


def cache_dir() -> Path:
    base = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(base) / "epilogue"


def mismatch(path: Path) -> str | None:
    """Say how *path* differs from the pinned tarball, if it does."""
    data = path.read_bytes()
    if len(data) < pin.SIZE:
        return f"it is cut off at {len(data):,} of {pin.SIZE:,} bytes"
    digest = hashlib.sha256(data).hexdigest()
    if digest != pin.SHA256:
        return f"its SHA-256 is {digest}, not {pin.SHA256}"
    return None


def debian_mirror() -> str:
    """Return the address of the Debian archive that this machine uses."""
    if shutil.which("apt-get") is None or not KEYRING.exists():
        raise Unavailable("this is not a Debian system")
    # Origin is known only after "apt-get update"; before it, go by the path.
    for options in (["Origin: Debian", "Label: Debian"],
                    ["--no-release-info"]):
        result = subprocess.run(
            ["apt-get", "indextargets", "--format", "$(REPO_URI)", *options],
            capture_output=True, text=True, check=False)
        for uri in result.stdout.split():
            if len(options) > 1 or uri.rstrip("/").endswith(
                    ("/debian", "/debian.list")):
                return uri
    raise Unavailable("no Debian mirror is configured")


def apt_source(scratch: Path) -> None:
    """Download Debian's source package into *scratch*, using private state."""
    sources = scratch / "sources.list"
    sources.write_text(f"deb-src [signed-by={KEYRING}] {debian_mirror()} "
                       f"{pin.DEBIAN_SUITE} main\n")
    for name in ("parts", "lists/partial", "cache/archives/partial"):
        (scratch / name).mkdir(parents=True)
    # A private configuration too, to drop the system's post-update hooks.
    config = scratch / "apt.conf"
    config.write_text("#clear APT::Update::Post-Invoke;\n"
                      "#clear APT::Update::Post-Invoke-Success;\n"
                      "#clear APT::Update::Pre-Invoke;\n")
    apt = ["apt-get", "-q", "-c", str(config),
           f"-oDir::Etc::SourceList={sources}",
           f"-oDir::Etc::SourceParts={scratch / 'parts'}",
           f"-oDir::State::Lists={scratch / 'lists'}",
           f"-oDir::Cache={scratch / 'cache'}"]
    say(f"Fetching Debian's {pin.DEBIAN_PACKAGE} source package with apt")
    for step in (["update", "--error-on=any"],
                 ["source", "--download-only", pin.DEBIAN_PACKAGE]):
        say(f"  apt-get {step[0]}")
        result = subprocess.run(apt + step, cwd=scratch, capture_output=True,
                                text=True, check=False)
        if result.returncode:
            errors = [line for line in result.stderr.splitlines()
                      if line.startswith("E:")]
            raise Unavailable(errors[0] if errors else "apt-get failed")


def from_apt(scratch: Path) -> Path:
    apt_source(scratch)
    path = scratch / f"{pin.DEBIAN_PACKAGE}_{pin.VERSION}.orig.tar.xz"
    if not path.exists():
        raise Unavailable(f"Debian no longer carries {pin.VERSION}")
    return path


def from_web(scratch: Path) -> Path:
    url = os.environ.get("EPILOGUE_CPYTHON_URL", pin.URL)
    path = scratch / pin.TARBALL
    say(f"Downloading {url}")
    try:
        with urllib.request.urlopen(url, timeout=30) as response, \
                path.open("wb") as out:
            while out.tell() <= pin.SIZE and (chunk := response.read(1 << 22)):
                out.write(chunk)
                say(f"  {out.tell() * 100 // pin.SIZE}%")
    except (OSError, ValueError, http.client.HTTPException) as exc:
        raise Unavailable(f"{url}: {exc}") from None
    return path


def tarball() -> Path:
    """Return the verified tarball in the cache, fetching it if need be."""
    cached = cache_dir() / pin.TARBALL
    if cached.exists():
        if problem := mismatch(cached):
            raise BuildError(f"{cached} is damaged: {problem}. "
                             f"Delete it and run ./configure again.")
        return cached
    failures = []
    for name, route in (("apt", from_apt), ("python.org", from_web)):
        with scratch_beside(cached) as scratch:
            try:
                path = route(scratch)
                if problem := mismatch(path):
                    raise Unavailable(f"the download is wrong: {problem}")
            except Unavailable as exc:
                failures.append(f"  {name}: {exc}\n")
            else:
                return path.replace(cached)
    raise BuildError(
        f"could not fetch CPython {pin.VERSION}.\n{''.join(failures)}"
        f"Check the network and try again, or get {pin.TARBALL} another way "
        f"and pass --with-cpython=PATH.")


def debian_packaging() -> Path:
    """Return Debian's current debian.tar.xz, which holds its patches.

    Its revision moves, so it has no pinned hash: apt checks it against the
    archive's signature.  The cached copy serves only when apt cannot.
    """
    cached = cache_dir() / f"debian-{pin.VERSION}.tar.xz"
    with scratch_beside(cached) as scratch:
        try:
            from_apt(scratch)
        except Unavailable as exc:
            if not cached.exists():
                raise BuildError(
                    f"--with-debian-fixes needs Debian's source package: "
                    f"{exc}. Leave the option out, or build on a newer 3.13.x "
                    f"with --with-cpython=PATH.") from None
            say(f"apt failed ({exc}); using {cached}, which may be stale")
            return cached
        return next(scratch.glob("*.debian.tar.xz")).replace(cached)
