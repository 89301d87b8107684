"""The commands behind ./configure and the Makefile's targets."""

import sys
from collections.abc import Callable

import build
import configure
from common import BuildError, say, show
from config import Config


def build_and_link(config: Config, stock: bool) -> None:
    build.build(config, stock)
    build.link_at_root(config, stock)


def save_patches(config: Config, why: str = "") -> None:
    saved = config.tree.save(why)
    for path in saved:
        say(f"{'Saved' if path.exists() else 'Removed'} {show(path)}")
    if not saved:
        say("Patches/ is up to date.")


def check_patches(config: Config) -> None:
    if problems := config.tree.problems():
        raise BuildError("\n".join(["Patches/ needs attention:", *problems]))


COMMANDS: dict[str, Callable[..., object]] = {
    "build": lambda config: build_and_link(config, stock=False),
    "stock": lambda config: build_and_link(config, stock=True),
    "makefile": configure.write_makefile,
    "patches": save_patches,
    "check-patches": check_patches,
    "clean": build.clean,
    "distclean": lambda config: build.distclean(),
}


def main(command: str, *arguments: str) -> int:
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
