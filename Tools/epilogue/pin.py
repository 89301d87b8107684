"""The CPython release that Epilogue is built on, and Epilogue's version."""

from common import ROOT

_HEADER = ROOT / "Include/internal/pycore_epilogue_version.h"
EPILOGUE_VERSION = _HEADER.read_text().split('"')[1]

VERSION = "3.13.5"
SIZE = 22_856_016
SHA256 = "93e583f243454e6e9e4588ca2c2662206ad961659863277afcdb96801647d640"

TARBALL = f"Python-{VERSION}.tar.xz"
URL = f"https://www.python.org/ftp/python/{VERSION}/{TARBALL}"

# The Debian source package whose orig tarball is the same file.
DEBIAN_SUITE = "trixie"
DEBIAN_PACKAGE = "python3.13"
