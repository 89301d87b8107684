"""Termination publishes nothing half written, and outlives its readers."""

import os
import shelve
import signal
import subprocess
import tarfile
import termios
import zipfile

from test.support import import_helper

from .helpers import FOREVER
from .jobs import JobTestCase


class FileTests(JobTestCase):
    def test_fileinput_keeps_the_original(self):
        notes = self.folder / "notes"
        for loop in ("with source as lines:", "if lines := source:"):
            notes.write_text("one\ntwo\n")
            self.terminate(f"""
                import fileinput
                source = fileinput.input("notes", inplace=True)
                {loop}
                    for line in lines:
                        print(line.upper(), end="")
                        ready()
                """)
            self.assertIn("one\ntwo\n", [path.read_text() for path
                                         in self.folder.glob("notes*")])

    def test_fileinput_with_no_mode_is_stocks(self):
        (notes := self.folder / "notes").write_text("one\ntwo\n")
        self.run_job("""
            import fileinput
            with (contextlib.suppress(KeyboardInterrupt),
                  fileinput.input("notes", inplace=True) as lines):
                print(next(lines), end="")
                raise KeyboardInterrupt
            """, mode=None)
        self.assertEqual(notes.read_text(), "one\n")

    def test_compressed_files_do_not_pass_for_whole(self):
        for name in "gzip", "bz2", "lzma":
            module = import_helper.import_module(name)
            for opening in ("with open('data', 'wt') as file:",
                            "if file := open('data', 'wt'):"):
                with self.subTest(name, opening=opening):
                    self.terminate(f"""
                        from {name} import open
                        {opening}
                            file.write("half")
                            file.flush()
                            ready()
                        """)
                    with module.open(self.folder / "data") as file:
                        self.assertRaises(EOFError, file.read)

    def test_closing_by_hand_finishes_the_file(self):
        gzip = import_helper.import_module("gzip")
        self.terminate("""
            import gzip
            file = gzip.open("data", "wt")
            try:
                file.write("log")
                ready()
            finally:
                file.close()
            """)
        self.assertEqual(gzip.decompress((self.folder / "data").read_bytes()),
                         b"log")

    def test_file_that_cleanup_writes_is_whole(self):
        gzip = import_helper.import_module("gzip")
        self.terminate("""
            import gzip
            try:
                ready()
            finally:
                with gzip.open("data", "wt") as file:
                    file.write("state")
            """)
        self.assertEqual(gzip.decompress((self.folder / "data").read_bytes()),
                         b"state")

    def test_zip(self):
        self.terminate("""
            import zipfile
            with zipfile.ZipFile("data", "w") as archive:
                archive.writestr("first", "1")
                ready()
            """)
        self.assertFalse(zipfile.is_zipfile(self.folder / "data"))

    def test_zip_that_is_appended_to_keeps_its_members(self):
        with zipfile.ZipFile(self.folder / "data", "w") as archive:
            archive.writestr("old", "1")
        self.terminate("""
            import zipfile
            with (zipfile.ZipFile("data", "a") as archive,
                  archive.open("new", "w") as member):
                member.write(b"half")
                ready()
            """)
        with zipfile.ZipFile(self.folder / "data") as archive:
            self.assertEqual(archive.namelist(), ["old"])

    def test_tar(self):
        gzip = import_helper.import_module("gzip")
        for mode in "w:gz", "w|gz":
            self.terminate(f"""
                import tarfile
                with tarfile.open("data", "{mode}") as archive:
                    archive.add("job.py")
                    ready()
                """)
            with self.assertRaises((EOFError, tarfile.TarError)):
                gzip.decompress((self.folder / "data").read_bytes())

    def test_shelf_keeps_a_half_made_change_out(self):
        path = str(self.folder / "shelf")
        with shelve.open(path) as shelf:
            shelf["accounts"] = [100, 0]
        self.terminate("""
            import shelve
            with shelve.open("shelf", writeback=True) as shelf:
                shelf["accounts"][0] -= 100
                ready()
            """)
        with shelve.open(path) as shelf:
            self.assertEqual(shelf["accounts"], [100, 0])


class StreamTests(JobTestCase):
    def test_output_that_nobody_reads(self):
        process = self.start("""
            atexit.register(lambda: open("cleaned", "w").close())
            say("ready")
            while True:
                print("progress" * 10)
            """, patience=0.1)
        process.terminate()
        self.assertEqual(process.wait(FOREVER), -signal.SIGTERM)
        self.assertTrue((self.folder / "cleaned").exists())

    def test_daemon_thread_that_holds_a_stream(self):
        process = self.start("""
            threading.Thread(target=sys.stdin.buffer.readline,
                             daemon=True).start()
            time.sleep(0.1)
            ready()
            """, stdin=subprocess.PIPE)
        process.terminate()
        process.wait(FOREVER)
        self.finish(process)

    def test_printing_after_a_hang_up(self):
        window, terminal = os.openpty()
        process = self.launch(f"""
            import fcntl
            fcntl.ioctl(0, {termios.TIOCSCTTY}, 0)
            try:
                ready()
            finally:
                print("stopping the motor")
                open("stopped", "w").close()
            """, stdin=terminal, stdout=terminal)
        os.close(terminal)
        self.assertIn(b"ready", os.read(window, 99))
        os.close(window)
        self.finish(process, -signal.SIGHUP)
        self.assertTrue((self.folder / "stopped").exists())
