"""Fetching the pinned tarball, from a server on loopback."""

import contextlib
import hashlib
import http.server
import io
import os
import tempfile
import threading
import unittest
from pathlib import Path
from unittest import mock

import configure
import fetch
import pin
import upstream
from common import BuildError

CONTENT = b"a stand-in for the tarball" * 100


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
        self.enterContext(mock.patch.multiple(
            pin, SIZE=len(CONTENT),
            SHA256=hashlib.sha256(CONTENT).hexdigest()))
        self.enterContext(mock.patch.object(
            fetch, "from_apt", side_effect=fetch.Unavailable("not Debian")))
        self.enterContext(contextlib.redirect_stdout(io.StringIO()))

    def stop(self):
        self.server.shutdown()
        self.server.server_close()

    def assert_fails(self, cause):
        advice = f"(?s){cause}.*--with-cpython"
        with self.assertRaisesRegex(BuildError, advice):
            fetch.tarball()
        self.assertEqual(list(fetch.cache_dir().iterdir()), [])

    def test_download_is_cached(self):
        self.assertEqual(fetch.tarball().read_bytes(), CONTENT)
        self.stop()
        self.assertEqual(fetch.tarball().read_bytes(), CONTENT)

    def test_wrong_hash(self):
        self.body = CONTENT.upper()
        self.assert_fails("SHA-256")

    def test_cut_off(self):
        self.body = CONTENT[:100]
        self.assert_fails("cut off")

    def test_no_network(self):
        self.stop()
        self.assert_fails("refused")

    def test_damaged_cache(self):
        fetch.tarball().write_bytes(b"")
        with self.assertRaisesRegex(BuildError, "damaged.*Delete it"):
            fetch.tarball()

    def test_given_source_must_be_cpython_3_13(self):
        (self.home / "junk.tar").write_bytes(CONTENT)
        (self.home / "empty").mkdir()
        for given in "junk.tar", "empty":
            with self.assertRaisesRegex(BuildError, given):
                upstream.unpack(self.home / "out", self.home / given, False)
            self.assertFalse((self.home / "out").exists())


class ConfigureTests(unittest.TestCase):
    def test_missing_compiler(self):
        with self.assertRaisesRegex(BuildError, "no-such-cc.*Install one"):
            configure.check_tools(["CC=no-such-cc"])

    def test_missing_library_is_named_with_its_package(self):
        [note] = configure.missing_libraries(
            "checking for stdlib extension module _ssl... missing\n")
        self.assertIn("libssl-dev", note)
