"""The commands behind ./configure and the Makefile's targets."""

import signal
import sys
from collections.abc import Callable

import bases
import bench
import build
import configure
import copies
import deb
import dist
import ecosystem
import features
import fuzz
import install
import lint
import matrix
import migration
import pin
import pyperformance_runs
import rebase
import storms
import stubs
import suites
import venvs
from common import BUILD, BuildError, run, say, show
from config import Config


def build_and_link(config: Config, stock: bool) -> None:
    build.build(config, stock)
    build.link_at_root(config, stock)


def save_patches(config: Config, why: str = "", feature: str = "") -> None:
    saved = config.tree.save(why, feature)
    for path in saved:
        say(f"{'Saved' if path.exists() else 'Removed'} {show(path)}")
    if not saved:
        say("Patches/ is up to date.")


def check_patches(config: Config) -> None:
    if problems := (config.tree.problems() + features.problems(config.tree)
                    + copies.problems(config.upstream)):
        raise BuildError("\n".join(["Patches/ needs attention:", *problems]))


def check_bases(config: Config) -> None:
    """Apply the patches to each CPython that a plain configure may choose."""
    for base in (bases.obtain(), bases.obtain(pin.FALLBACK.version, True)):
        config.tree.try_patches(bases.stock_tree(base.source))
        copies.check(bases.stock_tree(base.source))
        say(f"The patches apply to {base.source}")


def demo(config: Config) -> None:
    build_and_link(config, stock=False)
    run([config.python(), "-m", "epilogue_tour"], "The tour")
    say("")
    run([config.python(), "Tools/storm/signals.py", "--trials=2000"],
        "The storm")


def html(config: Config) -> None:
    run([venvs.prepare(config, "html"), "-B", "-m", "sphinx", "-W", "-n", "-q",
         "Doc/epilogue", BUILD / "html"], "Sphinx")
    say(f"The manual is {show(BUILD / 'html' / 'index.html')}")


COMMANDS: dict[str, Callable[..., object]] = {
    "build": lambda config: build_and_link(config, stock=False),
    "stock": lambda config: build_and_link(config, stock=True),
    "makefile": configure.write_makefile,
    "patches": save_patches,
    "check-patches": check_patches,
    "check-bases": check_bases,
    "rebase": rebase.run,
    "demo": demo,
    "storm": storms.idioms,
    "storm-service": storms.service,
    "storm-libraries": storms.libraries,
    "storm-programs": storms.programs,
    "test": suites.test,
    "test-all": suites.test_all,
    "test-stock": suites.test_stock,
    "test-ecosystem": ecosystem.run,
    "test-migration": migration.run,
    "matrix": matrix.run,
    "fuzz": fuzz.run,
    "lint": lint.run_all,
    "bench": bench.compare,
    "pyperformance": pyperformance_runs.run,
    "instructions": bench.instructions,
    "install": install.install,
    "uninstall": install.uninstall,
    "dist": dist.tarball,
    "diff": dist.diff,
    "deb": deb.package,
    "html": html,
    "typeshed": stubs.typeshed,
    "clean": build.clean,
    "distclean": lambda config: build.distclean(),
}


def main(command: str, *arguments: str) -> int:
    # A background job starts with SIGINT ignored, which tests would inherit.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        if command == "configure":
            configure.main(list(arguments))
        else:
            COMMANDS[command](Config.load(arguments[0]), *arguments[1:])
    except (BuildError, OSError) as exc:
        print(f"error: {exc}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
