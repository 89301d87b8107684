"""Find exit methods, and decide which are safe to change."""

import ast
from collections.abc import Iterator

from .outside import LEAVE_NAMES, Outside, last_name

Function = ast.FunctionDef | ast.AsyncFunctionDef
# Class decorators that are known to leave methods alone.
PLAIN_DECORATORS = {"dataclass", "define", "final", "frozen", "total_ordering"}


def _statements(body: list[ast.stmt]) -> Iterator[ast.AST]:
    """Yield the nodes of a scope, without going into the scopes inside it."""
    pending: list[ast.AST] = list(body)
    while pending:
        node = pending.pop()
        yield node
        if not isinstance(node, Function | ast.ClassDef | ast.Lambda):
            pending += ast.iter_child_nodes(node)


def own_names(node: ast.AST) -> list[str]:
    """Return the names that a node itself uses or binds."""
    if isinstance(node, ast.alias):
        return [node.asname or node.name.partition(".")[0]]
    fields = "id", "arg", "name", "rest"
    return [name for field in fields
            if isinstance(name := getattr(node, field, None), str)]


def names_in(node: ast.AST) -> list[str]:
    return [name for child in ast.walk(node) for name in own_names(child)]


class Definition:
    """An exit method in a class."""

    def __init__(self, cls: ast.ClassDef, function: Function) -> None:
        self.cls, self.function = cls, function
        self.leave_name = LEAVE_NAMES[function.name]
        arguments = function.args
        self.positional = [*arguments.posonlyargs, *arguments.args]
        self.parameters = [*self.positional[1:],
                           *filter(None, [arguments.vararg, arguments.kwarg])]
        self.nodes = [node for statement in function.body
                      for node in ast.walk(statement)]

    def uses(self, parameter: ast.arg) -> list[ast.Name]:
        return [node for node in self.nodes
                if isinstance(node, ast.Name) and node.id == parameter.arg]

    def is_annotated(self) -> bool:
        return any(parameter.annotation for parameter in self.parameters)

    def summary(self) -> str:
        uses = {use for p in self.parameters for use in self.uses(p)}
        forwarded = {
            argument.value if isinstance(argument, ast.Starred | ast.keyword)
            else argument
            for node in self.nodes if isinstance(node, ast.Call)
            and last_name(node.func) in LEAVE_NAMES
            for argument in [*node.args, *node.keywords]}
        if not uses:
            return "ignores its arguments"
        verb = "forwards" if uses <= forwarded else "uses"
        return f"{verb} its arguments"

    def obstacle(self, outside: Outside, portable: bool) -> str | None:
        """Say why changing it might change behaviour, if it might."""
        return (self._signature_obstacle() or self._class_obstacle()
                or self._body_obstacle(portable)
                or self._outside_obstacle(outside))

    def _signature_obstacle(self) -> str | None:
        arguments, count = self.function.args, len(self.positional)
        if self.function.decorator_list:
            return "a decorator may depend on its name or its arguments"
        if count in (1, 2) and not arguments.vararg:
            return "it already takes fewer than three arguments"
        if arguments.defaults:
            return "it has defaults, so callers may pass fewer arguments"
        if arguments.kwonlyargs or not (
                count == 4 or 1 <= count <= 4 and arguments.vararg):
            return "its parameters are not (self, type, value, traceback)"
        return None

    def _class_obstacle(self) -> str | None:
        if any(last_name(base) == "Protocol" for base in self.cls.bases):
            return "it is a member of a protocol"
        for decorator in self.cls.decorator_list:
            name = last_name(getattr(decorator, "func", decorator))
            if name not in PLAIN_DECORATORS:
                return f"the class's decorator {name} may wrap or look for it"
        names = [node.id if isinstance(node, ast.Name) else node.name
                 for node in _statements(self.cls.body)
                 if isinstance(node, ast.Name | Function)]
        if self.leave_name in names:
            return f"the class already has {self.leave_name}"
        if names.count(self.function.name) > 1:
            return f"the class body names {self.function.name} again"
        return None

    def _body_obstacle(self, portable: bool) -> str | None:
        names = [name for statement in self.function.body
                 for name in names_in(statement)]
        for parameter in self.parameters:
            loads = [use for use in self.uses(parameter)
                     if isinstance(use.ctx, ast.Load)]
            keywords = sum(isinstance(node, ast.keyword)
                           and node.arg == parameter.arg
                           for node in self.nodes)
            if names.count(parameter.arg) - keywords > len(loads):
                return f"it binds {parameter.arg} again"
            if loads and parameter is self.function.args.kwarg:
                return "it uses its keyword arguments"
        names += [n.attr for n in self.nodes if isinstance(n, ast.Attribute)]
        if found := {"locals", "vars", "eval", "exec", "_getframe",
                     "currentframe"}.intersection(names):
            return f"it can see its own frame through {min(found)}()"
        if portable and "stacklevel" in names:
            return "a portable __exit__ adds a frame, which shifts stacklevel"
        return None

    def _outside_obstacle(self, outside: Outside) -> str | None:
        name, arguments = self.function.name, self.function.args
        if place := outside.replacer(self.cls.name, name):
            return f"{place} may replace it"
        if base := outside.hook_of(self.cls.name):
            return (f"the metaclass or __init_subclass__ of {base} may wrap "
                    f"or look for it")
        # __leave__ would be given an instance of the type.
        place = outside.mismatches.get((name, False))
        if place is None and any(map(self.uses, self.parameters)):
            place = outside.mismatches.get((name, True))
        if place:
            return f"{place} may call it with a type and a value that disagree"
        required = [parameter.arg for parameter in self.positional[1:]]
        for call, place in outside.odd_shapes.items():
            if (call.name == name
                    and set(required[call.positional:]) <= call.keywords
                    and (arguments.kwarg or call.keywords <= set(required))
                    and (arguments.vararg or call.keywords)):
                return (f"{place} may call it with other than three "
                        f"positional arguments")
        return None


def definitions(tree: ast.Module) -> list[Definition]:
    return [Definition(cls, node) for cls in ast.walk(tree)
            if isinstance(cls, ast.ClassDef) for node in _statements(cls.body)
            if isinstance(node, Function) and node.name in LEAVE_NAMES]


def other_definitions(tree: ast.Module) -> Iterator[tuple[int, str]]:
    """Yield the line and name of each exit that is not a def in a class."""
    methods = {definition.function for definition in definitions(tree)}
    for node in ast.walk(tree):
        match node:
            case (ast.FunctionDef(name=name) | ast.AsyncFunctionDef(name=name)
                  | ast.Name(id=name, ctx=ast.Store())
                  | ast.Attribute(attr=name, ctx=ast.Store())):
                if name in LEAVE_NAMES and node not in methods:
                    yield node.lineno, name
