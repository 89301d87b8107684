"""Fetching CPython and choosing a base, with a server on loopback."""

import contextlib
import hashlib
import http.server
import io
import os
import subprocess
import tarfile
import tempfile
import threading
import unittest
from pathlib import Path
from unittest import mock

import bases
import fetch
import pin
import upstream
from common import BuildError


def archive(files):
    data = io.BytesIO()
    with tarfile.open(fileobj=data, mode="w") as tar:
        for name, text in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(text)
            tar.addfile(member, io.BytesIO(text.encode()))
    return data.getvalue()


def release(version):
    data = archive({
        "Python/Include/patchlevel.h": f'#define PY_VERSION "{version}"\n',
        "Python/Misc/hole": "open\n"})
    return data, pin.Release(version, len(data),
                             hashlib.sha256(data).hexdigest(), "suite")


CONTENT, NEW = release("3.13.9")
OLD_CONTENT, OLD = release("3.13.1")


class FetchTests(unittest.TestCase):
    def setUp(self):
        self.home = Path(self.enterContext(tempfile.TemporaryDirectory()))
        self.body, self.length = CONTENT, len(CONTENT)
        test = self

        class Handler(http.server.BaseHTTPRequestHandler):
            def do_GET(self):
                self.send_response(200)
                self.send_header("Content-Length", test.length)
                self.end_headers()
                self.wfile.write(test.body)

            def log_message(self, *args):
                pass

        self.server = http.server.HTTPServer(("127.0.0.1", 0), Handler)
        threading.Thread(target=self.server.serve_forever, args=[0.01]).start()
        self.addCleanup(self.stop)
        url = f"http://127.0.0.1:{self.server.server_port}"
        self.enterContext(mock.patch.dict(
            os.environ, XDG_CACHE_HOME=str(self.home), no_proxy="127.0.0.1",
            EPILOGUE_CPYTHON_URL=url))
        self.enterContext(mock.patch.multiple(pin, PREFERRED=NEW,
                                              FALLBACK=OLD))
        self.enterContext(mock.patch.object(bases, "BUILD",
                                            self.home / "build"))
        self.debian_revision = None
        self.enterContext(mock.patch.object(fetch, "apt_source", self.apt))
        self.said = self.enterContext(
            contextlib.redirect_stdout(io.StringIO()))

    def apt(self, release, scratch):
        """Stand in for a Debian that has only the older release."""
        if self.debian_revision is None:
            raise fetch.Unavailable("not Debian")
        (scratch / "python3.13_3.13.1.orig.tar.xz").write_bytes(OLD_CONTENT)
        name = f"python3.13_3.13.1-{self.debian_revision}.debian.tar.xz"
        (scratch / name).write_bytes(archive({
            "debian/patches/series": "layout.diff\nfix.patch\n",
            "debian/patches/fix.patch":
                f"--- a/Misc/hole\n+++ b/Misc/hole\n@@ -1 +1 @@\n-open\n"
                f"+closed by {self.debian_revision}\n"}))

    def hole(self, *arguments):
        tree = bases.stock_tree(bases.obtain(*arguments).source)
        return upstream.version_of(tree), (tree / "Misc/hole").read_text()

    def stop(self):
        self.server.shutdown()
        self.server.server_close()

    def assert_fails(self, cause):
        advice = f"(?s){cause}.*--with-cpython"
        with self.assertRaisesRegex(BuildError, advice):
            bases.obtain("3.13.9")
        self.assertEqual(list(fetch.cache_dir().iterdir()), [])

    def test_download_is_cached(self):
        self.assertEqual(fetch.tarball(NEW).read_bytes(), CONTENT)
        self.stop()
        self.assertEqual(fetch.tarball(NEW).read_bytes(), CONTENT)

    def test_wrong_hash(self):
        self.body = CONTENT.swapcase()
        self.assert_fails("SHA-256")

    def test_cut_off(self):
        self.body = CONTENT[:100]
        self.assert_fails("cut off")

    def test_no_network(self):
        self.stop()
        self.assert_fails("refused")

    def test_damaged_cache(self):
        fetch.tarball(NEW).write_bytes(b"")
        with self.assertRaisesRegex(BuildError, "damaged.*Delete it"):
            fetch.tarball(NEW)

    def test_given_source_must_be_cpython_3_13(self):
        (self.home / "junk.tar").write_bytes(b"junk" * 200)
        (self.home / "empty").mkdir()
        for given in "junk.tar", "empty":
            with self.assertRaisesRegex(BuildError, given):
                upstream.unpack(self.home / "out", self.home / given)
            self.assertFalse((self.home / "out").exists())

    def test_preferred_release_needs_no_debian(self):
        for fixes in False, True:
            self.assertEqual(self.hole(None, fixes), ("3.13.9", "open\n"))
        self.assertNotIn("warning", self.said.getvalue())

    def test_fallback_has_debians_fixes_and_says_so(self):
        self.stop()
        self.debian_revision = "2"
        self.assertEqual(self.hole(), ("3.13.1", "closed by 2\n"))
        self.assertIn("building on CPython 3.13.1", self.said.getvalue())
        self.assertEqual(bases.obtain().label, "")

    def test_no_fallback_without_the_fixes(self):
        (self.home / "epilogue").mkdir()
        (self.home / "epilogue" / OLD.tarball).write_bytes(OLD_CONTENT)
        self.stop()
        self.assertRaisesRegex(BuildError, "Debian's fixes", bases.obtain)
        self.assertEqual(self.hole("3.13.1"), ("3.13.1", "open\n"))

    def test_newer_fixes_replace_older_ones(self):
        for self.debian_revision in "2", "2+deb13u1":
            self.assertEqual(self.hole("3.13.1", True)[1],
                             f"closed by {self.debian_revision}\n")


class MirrorTests(unittest.TestCase):
    def mirror(self, listed, **variables):
        result = subprocess.CompletedProcess([], 0, listed)
        with (mock.patch.dict(os.environ, variables, clear=True),
              mock.patch.object(fetch, "KEYRING", Path(__file__)),
              mock.patch("shutil.which"),
              mock.patch("subprocess.run", return_value=result)):
            return fetch.debian_mirror()

    def test_disc_is_passed_over(self):
        disc = "cdrom://[Debian GNU/Linux 13 _Trixie_ - DVD]/debian/\n"
        self.assertEqual(self.mirror(disc + "file:/debian/\n"),
                         "file:/debian/")
        self.assertRaises(fetch.Unavailable, self.mirror, disc)

    def test_mirror_can_be_named(self):
        self.assertEqual(self.mirror("", EPILOGUE_DEBIAN_MIRROR="file:/m"),
                         "file:/m")
