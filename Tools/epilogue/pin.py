"""The CPython releases that Epilogue is built on, and Epilogue's version."""

from typing import NamedTuple

from common import ROOT

_HEADER = ROOT / "Include/internal/pycore_epilogue_version.h"
EPILOGUE_VERSION = _HEADER.read_text().split('"')[1]

DEBIAN_PACKAGE = "python3.13"


class Release(NamedTuple):
    version: str
    size: int
    sha256: str
    # The Debian suite whose DEBIAN_PACKAGE has this very file as its source.
    debian_suite: str

    @property
    def tarball(self) -> str:
        return f"Python-{self.version}.tar.xz"

    @property
    def url(self) -> str:
        return (f"https://www.python.org/ftp/python/{self.version}/"
                f"{self.tarball}")


# The patches are written against this one.
PREFERRED = Release(
    "3.13.15", 23_160_540,
    "1e66a7945a48390ee4c2a4268a0e4185884059a13c4aab6d148aa208deea4a76",
    "forky")
# For a machine that reaches only Debian, once forky has moved on.  A stable
# suite keeps its release for years, and backports security fixes to it.
FALLBACK = Release(
    "3.13.5", 22_856_016,
    "93e583f243454e6e9e4588ca2c2662206ad961659863277afcdb96801647d640",
    "trixie")


def releases() -> dict[str, Release]:
    return {release.version: release for release in (PREFERRED, FALLBACK)}
