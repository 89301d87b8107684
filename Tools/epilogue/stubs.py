"""Write a typeshed that knows Epilogue's names, for our own mypy."""

import shutil
from pathlib import Path

import venvs
from common import BUILD, run, show
from config import Config

TYPESHED = BUILD / "typeshed"


def typeshed(config: Config) -> Path:
    shutil.rmtree(TYPESHED, ignore_errors=True)
    run([venvs.prepare(config, "lint"), "-m", "epilogue_typing",
         show(TYPESHED)], "epilogue_typing")
    return TYPESHED
