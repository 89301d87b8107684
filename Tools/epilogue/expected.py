"""The tests of other software that a mode is meant to change."""

from pathlib import Path

from common import BuildError

# Each mode includes those before it.
MODES = ["safe_interrupts", "graceful"]


def environment(mode: str) -> dict[str, str]:
    """Return the variables that switch on *mode*, which may be empty."""
    if mode and mode not in MODES:
        raise BuildError(f"there is no mode {mode!r}; choose from: "
                         f"{', '.join(MODES)}.")
    return {f"PYTHON_{mode.upper()}": "1"} if mode else {}


def tests(suite: str, mode: str) -> list[str]:
    import tomllib  # Here, since building needs only Python 3.10.

    environment(mode)
    data = tomllib.loads(Path(__file__).with_name("expected.toml").read_text())
    return [test for group in data.get(suite, [])
            if MODES.index(group["mode"]) <= MODES.index(mode)
            and mode != group.get("except_in")
            for test in group["tests"]]
