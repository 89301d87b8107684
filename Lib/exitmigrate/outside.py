"""What a project's files do to exits from outside their definitions."""

import ast
import builtins
import collections
import dataclasses

LEAVE_NAMES = {"__exit__": "__leave__", "__aexit__": "__aleave__"}


@dataclasses.dataclass(frozen=True)
class Shape:
    """How a call passes its arguments, if not as "with" does."""

    name: str
    positional: int  # Not counting any that are unpacked.
    keywords: frozenset[str]


def last_name(node: ast.expr) -> str:
    while isinstance(node, ast.Subscript):
        node = node.value
    match node:
        case ast.Name(id=name) | ast.Attribute(attr=name):
            return name
    return ""


def is_none(node: ast.expr) -> bool:
    return isinstance(node, ast.Constant) and node.value is None


class Outside:
    """Each dictionary's values are the first place where that is done."""

    def __init__(self) -> None:
        # The line and the name of each call by hand, by file.
        self.calls: dict[str, list[tuple[int, str]]] = (
            collections.defaultdict(list))
        self.odd_shapes: dict[Shape, str] = {}
        # Calls whose type and value disagree, by (method name, whether an
        # instance of that type can surely be made).
        self.mismatches: dict[tuple[str, bool], str] = {}
        # Assignments to, and patches of, (class name, method name).
        self.replaced: dict[tuple[str, str], str] = {}
        self.aliases: dict[str, set[str]] = collections.defaultdict(set)
        # The classes that get to see their subclasses being made.
        self.hooks: set[str] = set()
        self.bases: dict[str, set[str]] = collections.defaultdict(set)
        self.is_typed = False

    def scan(self, path: str, tree: ast.Module) -> None:
        for node in ast.walk(tree):
            match node:
                case ast.Call(func=ast.Attribute(attr=name) as callee) if (
                        name in LEAVE_NAMES):
                    self.calls[path].append((node.lineno, name))
                    self._scan_call(f"{path}:{node.lineno}", node, callee)
                case (ast.Attribute(value=owner, attr=name,
                                    ctx=ast.Store() | ast.Del())
                      | ast.Call(args=[owner, ast.Constant(value=str(name)),
                                       *_])) if name in LEAVE_NAMES:
                    self.replaced.setdefault((last_name(owner), name),
                                             f"{path}:{node.lineno}")
                case ast.Constant(value=str(dotted)) if "." in dotted:
                    *_, owner_name, name = dotted.split(".")
                    if name in LEAVE_NAMES and " " not in dotted:
                        self.replaced.setdefault((owner_name, name),
                                                 f"{path}:{node.lineno}")
                case ast.alias(name=name, asname=str(alias)):
                    self.aliases[name].add(alias)
                case ast.Assign(targets=[ast.Name(id=alias)], value=value):
                    self.aliases[last_name(value)].add(alias)
                case ast.ClassDef():
                    self._scan_class(node)
                case (ast.FunctionDef(returns=ast.expr())
                      | ast.AsyncFunctionDef(returns=ast.expr())):
                    self.is_typed = True

    def _scan_class(self, cls: ast.ClassDef) -> None:
        self.bases[cls.name] |= set(map(last_name, cls.bases))
        if (any(keyword.arg == "metaclass"
                and last_name(keyword.value) != "ABCMeta"
                for keyword in cls.keywords)
                or any(getattr(node, "name", "") == "__init_subclass__"
                       for node in cls.body)):
            self.hooks.add(cls.name)

    def _scan_call(self, place: str, call: ast.Call,
                   callee: ast.Attribute) -> None:
        plain = sum(not isinstance(arg, ast.Starred) for arg in call.args)
        keywords = frozenset(k.arg for k in call.keywords if k.arg is not None)
        # Four are three and self, when it is called on a class.
        on_class = (last_name(callee.value).lstrip("_")[:1].isupper()
                    or isinstance(callee.value, ast.Call)
                    and last_name(callee.value.func) == "type")
        if keywords or not (plain < len(call.args) or plain == 3
                            or on_class and plain == 4):
            self.odd_shapes.setdefault(Shape(callee.attr, plain, keywords),
                                       place)
        elif plain == len(call.args):
            kind, value, _ = call.args[-3:]
            if (is_none(kind) != is_none(value) or any(
                    isinstance(arg, ast.Constant) and not is_none(arg)
                    for arg in (kind, value))):
                cls = getattr(builtins, last_name(kind), None)
                is_safe = is_none(kind) or (
                    isinstance(cls, type) and issubclass(cls, BaseException)
                    and not issubclass(cls, UnicodeError | BaseExceptionGroup))
                self.mismatches.setdefault((callee.attr, is_safe), place)

    def replacer(self, cls: str, name: str) -> str | None:
        """Return a place that replaces a method, by any name of its class."""
        return next((self.replaced[alias, name]
                     for alias in _closure(cls, self.aliases)
                     if (alias, name) in self.replaced), None)

    def hook_of(self, cls: str) -> str | None:
        """Return the class whose metaclass or __init_subclass__ sees cls."""
        return next((base for base in _closure(cls, self.bases)
                     if base in self.hooks), None)


def _closure(start: str, links: dict[str, set[str]]) -> list[str]:
    found, seen = [start], {start, ""}
    for name in found:
        found += sorted(links.get(name, set()) - seen)
        seen |= links.get(name, set())
    return found
