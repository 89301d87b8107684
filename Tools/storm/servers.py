"""Start PostgreSQL, Redis and a web server on loopback, for the storms."""

import contextlib
import glob
import http.server
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator

HOST = "127.0.0.1"


def free_port() -> int:
    with socket.create_server((HOST, 0)) as probe:
        return int(probe.getsockname()[1])


def find(program: str, package: str, *directories: str) -> str:
    path = shutil.which(program, path=os.pathsep.join(
        [*directories, os.environ.get("PATH", os.defpath)]))
    if path is None:
        sys.exit(f"error: {program} was not found. Install it "
                 f"(Debian: apt install {package}).")
    return path


def wait_for_port(port: int, process: "subprocess.Popen[bytes]") -> None:
    while process.poll() is None:
        with contextlib.suppress(ConnectionRefusedError):
            socket.create_connection((HOST, port)).close()
            return
        time.sleep(0.05)
    sys.exit(f"error: {process.args!r} ended with status {process.returncode}")


@contextlib.contextmanager
def running(command: list[str], port: int,
            user: str | None = None) -> Iterator[None]:
    with subprocess.Popen(command, user=user, cwd="/",
                          stdout=subprocess.DEVNULL,
                          stderr=subprocess.DEVNULL) as process:
        try:
            wait_for_port(port, process)
            yield
        finally:
            process.send_signal(signal.SIGINT)  # PostgreSQL's fast shutdown.


@contextlib.contextmanager
def postgres() -> Iterator[int]:
    initdb = find("initdb", "postgresql",
                  *glob.glob("/usr/lib/postgresql/*/bin"))
    programs = os.path.dirname(os.path.realpath(initdb))
    user = "nobody" if os.getuid() == 0 else None  # It refuses to be root.
    port = free_port()
    with tempfile.TemporaryDirectory() as data:
        if user is not None:
            shutil.chown(data, user)
        subprocess.run(
            [initdb, "--no-sync", "-A", "trust", "-U", "storm", data],
            user=user, cwd="/", check=True, stdout=subprocess.DEVNULL)
        with running([f"{programs}/postgres", "-D", data, "-F", "-h", HOST,
                      "-k", "", "-p", str(port), "-N", "400"], port, user):
            while subprocess.call([f"{programs}/pg_isready", "-q", "-h", HOST,
                                   "-p", str(port), "-U", "storm"]):
                time.sleep(0.05)
            yield port


@contextlib.contextmanager
def redis() -> Iterator[int]:
    port = free_port()
    with running([find("redis-server", "redis-server"), "--bind", HOST,
                  "--port", str(port), "--save", ""], port):
        yield port


@contextlib.contextmanager
def all_three() -> Iterator[dict[str, int]]:
    """Yield the servers' ports, by the names postgres, redis and web."""
    web = free_port()
    with (redis() as cache, postgres() as database,
          running([sys.executable, __file__, str(web)], web)):
        yield {"postgres": database, "redis": cache, "web": web}


def percentile_99(values: list[float]) -> float:
    return sorted(values)[len(values) * 99 // 100] if values else 0


class Handler(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self) -> None:
        self.send_response(200)
        self.send_header("Content-Length", str(len(self.path)))
        self.end_headers()
        self.wfile.write(self.path.encode())

    def log_message(self, format: str, *args: object) -> None:
        pass


if __name__ == "__main__":
    http.server.ThreadingHTTPServer((HOST, int(sys.argv[1])),
                                    Handler).serve_forever()
