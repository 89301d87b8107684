"""Notice when upstream changes code that one of our files stands in for."""

import hashlib
import re
from pathlib import Path

from common import BuildError, show

TABLE = Path(__file__).with_suffix(".toml")


def definition(text: str, start: str) -> str:
    """Return the function, class or instruction that begins with *start*.

    That is its first line and all that is indented further, less comments.
    """
    found = re.search(rf"^( *)(?:\w+ )*{re.escape(start)}.*(?<!;)\n"
                      rf"(?:\1[ {{].*\n|#.*\n|\w+:\n|\n)*", text, re.M)
    code = re.sub(r"(?s:/\*.*?\*/)|//.*|# .*", "", found[0] if found else "")
    return " ".join(code.split())


def problems(upstream: Path) -> list[str]:
    import tomllib  # Here, since building needs only Python 3.10.

    found = []
    for copy in tomllib.loads(TABLE.read_text())["copy"]:
        text = (upstream / copy["upstream"]).read_text()
        parts = [definition(text, start) for start in copy["definitions"]]
        digest = hashlib.sha256("\n".join(parts).encode()).hexdigest()[:16]
        if not all(parts) or digest not in copy["hashes"]:
            found.append(
                f"{copy['ours']} stands in for code in {copy['upstream']} "
                f"that has changed: make it match, and add {digest} to "
                f"{show(TABLE)}")
    return found


def check(upstream: Path) -> None:
    if found := problems(upstream):
        raise BuildError("\n".join(found))
