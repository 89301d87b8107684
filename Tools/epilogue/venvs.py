"""Virtual environments under build/venv, for the tools that come from PyPI."""

import shutil
from pathlib import Path

import build
from common import BUILD, ROOT, run_logged, say, show
from config import Config

REQUIREMENTS = Path(__file__).with_name("requirements")


def prepare(config: Config, purpose: str, stock: bool = False) -> Path:
    """Return the python of a venv that has requirements/PURPOSE.txt."""
    return prepare_for(build.build(config, stock), config.objects(stock).name,
                       purpose)


def prepare_for(interpreter: Path, name: str, purpose: str) -> Path:
    """Likewise for any *interpreter*, which *name* tells from the others."""
    venv = BUILD / "venv" / f"{purpose}-{name}"
    requirements = REQUIREMENTS / f"{purpose}.txt"
    python, stamp = venv / "bin" / "python", venv / "requirements.txt"
    if not stamp.exists() or stamp.read_text() != requirements.read_text():
        say(f"Installing {show(requirements)} into {show(venv)}")
        log = venv.with_name(venv.name + ".log")
        run_logged([interpreter, "-m", "venv", "--clear", venv], ROOT, log,
                   "Making a virtual environment")
        run_logged([python, "-m", "pip", "install", "-r", requirements], ROOT,
                   log, "pip")
        shutil.copyfile(requirements, stamp)
    return python


def prepare_both(config: Config, purpose: str) -> dict[str, Path]:
    return {"stock": prepare(config, purpose, stock=True),
            "fork": prepare(config, purpose)}
