"""mypy and Pyright accept the tutorial, set up as the manual says."""

import doctest
import os
import re
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest
from test_wheels import fork_only

pytestmark = fork_only
MANUAL = Path(os.environ["EPILOGUE_ROOT"], "Doc", "epilogue")
MORE = """
from collections.abc import AsyncIterator
from contextlib import ExitStack
from typing import assert_type
from epilogue_typing import short_exit

class Short:
    def __enter__(self) -> int:
        raise SkipStatement
    @short_exit
    def __exit__(self, exc: BaseException | None) -> None: ...

class Both(WithManager):
    def __with__(self) -> Generator[int, None, str]:
        yield 1
        return ""
    async def __awith__(self) -> AsyncIterator[bytes]:
        yield b""

class Async(LeaveManager):
    async def __aenter__(self) -> str:
        return ""
    async def __aleave__(self, exc: BaseException | None) -> None: ...

async def check() -> None:
    with Timer() as a, Indent() as b, Short() as c, Both() as d:
        assert_type(a, float)
        assert_type(b, str)
        assert_type(c, int)
        assert_type(d, int | str)
    async with Both() as e, Async() as f:
        assert_type(e, bytes)
        assert_type(f, str)
    with ExitStack() as stack:
        stack.enter_context(Indent()).upper()
"""


@pytest.mark.parametrize("checker", ["mypy", "pyright"])
def test_tutorial(tmp_path, checker):
    def check(source):
        (tmp_path / "program.py").write_text(source)
        return subprocess.run([sys.executable, "-m", checker, "program.py"],
                              cwd=tmp_path, capture_output=True, text=True)

    page = (MANUAL / "typing.rst").read_text()
    [settings] = re.findall(r" +\[tool.mypy].*?typeshedPath.*?\n", page, re.S)
    (tmp_path / "pyproject.toml").write_text(textwrap.dedent(settings))
    subprocess.run([sys.executable, "-m", "epilogue_typing", ".typeshed"],
                   cwd=tmp_path, check=True)
    program = "".join(example.source for example in
                      doctest.DocTestParser().get_examples(
                          (MANUAL / "tutorial.rst").read_text())) + MORE
    result = check(program)
    assert result.returncode == 0, result.stdout
    wrong = check(program + "with Timer() as wrong: wrong.upper()\n")
    assert "upper" in wrong.stdout and wrong.returncode == 1
