"""Obtain a pinned CPython tarball: from the cache, apt or python.org."""

import hashlib
import http.client
import os
import shutil
import subprocess
import urllib.request
from pathlib import Path

import pin
from common import BuildError, say, scratch_beside
from pin import Release

KEYRING = Path("/usr/share/keyrings/debian-archive-keyring.gpg")


class Unavailable(Exception):
    """One route cannot supply the file; another might."""


def cache_dir() -> Path:
    base = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(base) / "epilogue"


def mismatch(release: Release, path: Path) -> str | None:
    """Say how *path* differs from the tarball of *release*, if it does."""
    data = path.read_bytes()
    if len(data) < release.size:
        return f"it is cut off at {len(data):,} of {release.size:,} bytes"
    digest = hashlib.sha256(data).hexdigest()
    if digest != release.sha256:
        return f"its SHA-256 is {digest}, not {release.sha256}"
    return None


def debian_mirror() -> str:
    """Return the address of the Debian archive that this machine uses."""
    if shutil.which("apt-get") is None:
        raise Unavailable("this system has no apt")
    if not KEYRING.exists():
        raise Unavailable("the package debian-archive-keyring is missing")
    if chosen := os.environ.get("EPILOGUE_DEBIAN_MIRROR"):
        return chosen
    # Origin is known only after "apt-get update"; before it, go by the path.
    for options in (["Origin: Debian", "Label: Debian"],
                    ["--no-release-info"]):
        result = subprocess.run(
            ["apt-get", "indextargets", "--format", "$(REPO_URI)", *options],
            capture_output=True, text=True, check=False)
        for uri in result.stdout.splitlines():
            # An installation disc has one suite, and no source packages.
            if uri.startswith("cdrom:"):
                continue
            if len(options) > 1 or uri.rstrip("/").endswith(
                    ("/debian", "/debian.list")):
                return uri
    raise Unavailable("apt knows no Debian mirror, and "
                      "EPILOGUE_DEBIAN_MIRROR names none")


def apt_source(release: Release, scratch: Path) -> None:
    """Download Debian's source package into *scratch*, using private state."""
    sources = scratch / "sources.list"
    sources.write_text(f"deb-src [signed-by={KEYRING}] {debian_mirror()} "
                       f"{release.debian_suite} main\n")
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
    say(f"Fetching {pin.DEBIAN_PACKAGE} from Debian {release.debian_suite}")
    for step in (["update", "--error-on=any"],
                 ["source", "--download-only", pin.DEBIAN_PACKAGE]):
        say(f"  apt-get {step[0]}")
        result = subprocess.run(apt + step, cwd=scratch, capture_output=True,
                                text=True, check=False)
        if result.returncode:
            errors = [line for line in result.stderr.splitlines()
                      if line.startswith("E:")]
            raise Unavailable(errors[0] if errors else "apt-get failed")


def from_apt(release: Release, scratch: Path) -> Path:
    apt_source(release, scratch)
    path = scratch / f"{pin.DEBIAN_PACKAGE}_{release.version}.orig.tar.xz"
    if not path.exists():
        raise Unavailable(f"Debian no longer carries {release.version}")
    return path


def from_web(release: Release, scratch: Path) -> Path:
    url = os.environ.get("EPILOGUE_CPYTHON_URL", release.url)
    path = scratch / release.tarball
    say(f"Downloading {url}")
    try:
        with urllib.request.urlopen(url, timeout=30) as response, \
                path.open("wb") as out:
            while (out.tell() <= release.size
                   and (chunk := response.read(1 << 22))):
                out.write(chunk)
                say(f"  {out.tell() * 100 // release.size}%")
    except (OSError, ValueError, http.client.HTTPException) as exc:
        raise Unavailable(f"{url}: {exc}") from None
    return path


def tarball(release: Release) -> Path:
    """Return the verified tarball in the cache, fetching it if need be."""
    cached = cache_dir() / release.tarball
    if cached.exists():
        if problem := mismatch(release, cached):
            raise BuildError(f"{cached} is damaged: {problem}. "
                             f"Delete it and run ./configure again.")
        return cached
    failures = []
    for name, route in (("apt", from_apt), ("python.org", from_web)):
        with scratch_beside(cached) as scratch:
            try:
                path = route(release, scratch)
                if problem := mismatch(release, path):
                    raise Unavailable(f"the download is wrong: {problem}")
            except Unavailable as exc:
                failures.append(f"\n  {name}: {exc}")
            else:
                return path.replace(cached)
    raise Unavailable(
        f"could not fetch CPython {release.version}.{''.join(failures)}")


def debian_packaging(release: Release) -> Path:
    """Return Debian's current debian.tar.xz, which holds its patches.

    Its revision moves, so it has no pinned hash: apt checks it against the
    archive's signature.  A cached copy serves only when apt cannot.
    """
    pattern = f"{pin.DEBIAN_PACKAGE}_{release.version}-*.debian.tar.xz"
    cached = sorted(cache_dir().glob(pattern), key=os.path.getmtime)
    with scratch_beside(cache_dir() / "debian") as scratch:
        try:
            from_apt(release, scratch)
        except Unavailable as exc:
            if not cached:
                raise
            say(f"apt failed ({exc}); using {cached[-1]}, which may be stale")
            return cached[-1]
        [found] = scratch.glob(pattern)
        return found.replace(cache_dir() / found.name)


def debian_revision(packaging: Path) -> str:
    """Return the "2+deb13u1" of a debian_packaging()."""
    return packaging.name.removesuffix(".debian.tar.xz").rpartition("-")[2]
