"""A configuration: one source, one set of options, a directory in build/."""

import dataclasses
import json
import re
from pathlib import Path

import pin
from common import BUILD, ROOT, BuildError, write_atomically
from tree import Tree


@dataclasses.dataclass(frozen=True)
class Config:
    name: str
    source: str
    options: list[str]

    def __post_init__(self) -> None:
        if (not re.fullmatch(r"\w[\w.+-]*", self.name)
                or self.name.startswith(("cpython-", "venv"))
                or self.name.endswith("-stock")
                or self.name in ("src", "configs", "html", "typeshed")):
            raise BuildError(f"{self.name!r} cannot name a configuration. "
                             f"Choose a plain word, such as 'debug'.")

    @property
    def tree(self) -> Tree:
        home = self.source == f"cpython-{pin.PREFERRED.version}"
        return Tree(ROOT, self.upstream, BUILD / self.source, exact=home)

    @property
    def upstream(self) -> Path:
        return BUILD / f"{self.source}-stock"

    def objects(self, stock: bool = False) -> Path:
        return BUILD / (self.name + "-stock" * stock)

    def python(self, stock: bool = False) -> Path:
        """Return a command that runs the interpreter where it was built."""
        objects = self.objects(stock)
        # On a case-insensitive file system "python" is the directory Python.
        names = ("run-python", "python.exe")
        return next((objects / name for name in names
                     if (objects / name).is_file()), objects / "python")

    def save(self) -> None:
        write_atomically(_record(self.name),
                         json.dumps(dataclasses.asdict(self)).encode())

    @classmethod
    def load(cls, name: str) -> "Config":
        if not _record(name).exists():
            raise BuildError(f"there is no configuration named {name!r}. "
                             f"Run ./configure --name={name} [OPTIONS].")
        return cls(**json.loads(_record(name).read_text()))


def _record(name: str) -> Path:
    return BUILD / "configs" / f"{name}.json"
