"""Work out the edits that turn an exit method into __leave__."""

import ast
import re

from .analysis import Definition, names_in
from .outside import is_none, last_name
from .source import Edit, Source

# What may stand between two tokens inside brackets.
GAP = r"(?:\s|\\|#[^\r\n]*+)*+"
LINE_LENGTH = 79
DIRECTIVE = re.compile(r"#\s*(type:|noqa|pyright:|pylint:|ruff:|ty:)")


class Rewrite:
    def __init__(self, source: Source, definition: Definition) -> None:
        self.source, self.definition = source, definition
        self.function = definition.function
        # The parameter that stays: the value, or else the first there is.
        named = definition.positional[1:]
        self.kept = named[1] if len(named) > 1 else definition.parameters[0]
        self.exc = self.kept.arg
        if len(named) < 2:
            taken = names_in(self.function)
            self.exc = "exc"
            while self.exc in taken and (self.exc != self.kept.arg
                                         or definition.uses(self.kept)):
                self.exc += "_"
        self.edits: list[Edit] = []

    def run(self, portable: bool, checking: str | None) -> list[Edit]:
        """checking is how to say TYPE_CHECKING, if the project is typed."""
        self.rename()
        self.change_parameters()
        self.add_statements(self.recover_parameters())
        if portable:
            self.append(self.portable_exit())
        elif checking is not None:
            self.append(self.declaration(checking))
        return self.edits

    def rename(self) -> None:
        name = self.function.name
        start = self.source.text.index(name, self.source.start(self.function))
        self.edits.append(Edit(start, start + len(name),
                               self.definition.leave_name))

    def parameter_spans(self) -> list[tuple[int, int]]:
        """Return where each parameter after self is, with its stars."""
        text, spans = self.source.text, []
        position = self.source.end(self.definition.positional[0])
        separators = re.compile(rf"(?:{GAP}[,/])*{GAP}")
        for parameter in self.definition.parameters:
            skipped = separators.match(text, position)
            assert skipped is not None
            position = self.source.end(parameter)
            spans.append((skipped.end(), position))
        return spans

    def change_parameters(self) -> None:
        text = self.source.text
        spans = self.parameter_spans()
        kept = self.definition.parameters.index(self.kept)
        if self.exc != self.kept.arg or self.kept is self.function.args.vararg:
            annotation = ": BaseException | None" * bool(self.kept.annotation)
            self.edits.append(Edit(*spans[kept], self.exc + annotation))
        for index, (start, end) in enumerate(spans):
            if index == kept:
                continue
            line = max(text.rfind(c, 0, start) for c in "\r\n") + 1
            alone = not text[line:start].strip()
            if comma := re.compile(rf"({GAP}),[ \t]*").match(text, end):
                # Keep whatever comment comes before the comma.
                self.edits.append(Edit(comma.end(1), comma.end()))
                end = end if "#" in comma[1] else comma.end()
            elif index > kept:
                last_kept = spans[kept][1]
                if not re.search(r"[#/\r\n]", text[last_kept:start]):
                    start = last_kept
            if rest := re.compile(r"[ \t]*(\r\n|\r|\n)").match(text, end):
                if alone:
                    start, end = line, rest.end()
                else:
                    start = line + len(text[line:start].rstrip())
            self.edits.append(Edit(start, end))

    def recover_parameters(self) -> list[str]:
        """Return statements that give the other parameters their values."""
        exc = self.exc
        shadowed = self.source.bindings.get("type")
        details = [f"{exc}.__class__" if shadowed else f"type({exc})", exc,
                   f"{exc}.__traceback__"]
        named = self.definition.positional[1:]
        statements = [
            f"{parameter.arg} = None if {exc} is None else {value}"
            for parameter, value in zip(named, details, strict=False)
            if value != exc and self.definition.uses(parameter)
            and not (parameter is named[0] and self.test_exc_instead())]
        rest, vararg = details[len(named):], self.function.args.vararg
        if vararg and self.definition.uses(vararg):
            statements.append(
                f"{vararg.arg} = {(None,) * len(rest)} if {exc} is None else "
                f"({', '.join(rest)}{',' * (len(rest) == 1)})")
        return statements

    def test_exc_instead(self) -> bool:
        """If the type is only compared with None, compare the exception."""
        uses = self.definition.uses(self.definition.positional[1])
        compared = [
            node.left for node in self.definition.nodes
            if isinstance(node, ast.Compare)
            and [type(op) for op in node.ops] in ([ast.Is], [ast.IsNot])
            and is_none(node.comparators[0])]
        # In an f-string, "{name=}" would show the change.
        if (not set(uses) <= set(compared) or any(
                isinstance(n, ast.JoinedStr) and set(uses) & set(ast.walk(n))
                for n in self.definition.nodes)):
            return False
        self.edits += [Edit(self.source.start(use), self.source.end(use),
                            self.exc) for use in uses]
        return True

    def add_statements(self, statements: list[str]) -> None:
        if not statements:
            return
        source, body = self.source, self.function.body
        first = body[ast.get_docstring(self.function) is not None]
        number = min(node.lineno for node
                     in [first, *getattr(first, "decorator_list", [])])
        before = source.text[source.line_start(first.lineno):
                             source.start(first)]
        if before.strip():  # It shares a line with the def or the docstring.
            start = source.start(first)
            text = "".join(f"{statement}; " for statement in statements)
        else:
            # Stay above the comments that introduce the first statement.
            while (source.lines[number - 2].startswith(before + "#")
                   and (first is body[0]
                        or number - 1 > (body[0].end_lineno or 0))):
                number -= 1
            start = source.line_start(number)
            text = "".join(before + line + source.newline
                           for statement in statements
                           for line in self.wrapped(statement, len(before)))
        self.edits.append(Edit(start, start, text))

    def wrapped(self, statement: str, margin: int) -> list[str]:
        """Return the lines of an assignment, split if it is too long."""
        if margin + len(statement) <= LINE_LENGTH:
            return [statement]
        target, value = statement.split(" = ")
        return [f"{target} = (", self.indents()[1] + value, ")"]

    def class_expression(self) -> str:
        """Name the class as its methods can; "self" would find a subclass."""
        cls = self.definition.cls
        if (cls in self.source.top_level
                and self.source.bindings[cls.name] == [cls]
                and not cls.name.startswith("__")):
            return cls.name
        return "__class__"

    def indents(self) -> tuple[str, str]:
        """Return the method's indentation, and one more level's."""
        source, function = self.source, self.function
        indent = source.text[source.line_start(function.lineno):
                             source.start(function)]
        return indent, "\t" if "\t" in indent else "    "

    def header(self) -> list[str]:
        """Return the lines of the def as it was, up to its colon."""
        text = self.source.text[self.source.start(self.function):
                                header_end(self.source, self.definition)]
        return re.split(r"\r\n|\r|\n", self.indents()[0] + text)

    def declaration(self, checking: str) -> list[str]:
        """Tell type checkers of the __exit__ that the class is given."""
        indent, level = self.indents()
        lines = [line and level + line for line in self.header()]
        lines[-1] += " ..."
        if len(lines) == 1 and len(lines[0]) > LINE_LENGTH:
            # Put the parameters on a line of their own, as formatters do.
            start, _, rest = lines[0].partition("(")
            parameters, arrow, end = rest.rpartition(") ->")
            if arrow:
                lines = [start + "(", indent + 2 * level + parameters,
                         indent + level + arrow + end]
        return ["", f"{indent}if {checking}:", "", *lines]

    def portable_exit(self) -> list[str]:
        definition, (indent, level) = self.definition, self.indents()
        is_async = isinstance(self.function, ast.AsyncFunctionDef)
        names = [parameter.arg for parameter in definition.positional]
        vararg = self.function.args.vararg
        rest = [f"{vararg.arg}[{i}]" for i in range(3)] if vararg else []
        this, kind, exc, *_ = names + rest
        cls = self.class_expression()
        returns = self.function.returns
        never = returns and last_name(returns) in ("Never", "NoReturn")
        call = (f"{'return ' * (not never)}{'await ' * is_async}"
                f"{cls}.{definition.leave_name}")
        # mypy does not know of __class__.
        is_unknown = cls == "__class__" and returns is not None
        end = "  # type: ignore[name-defined]" * is_unknown
        body = [f"{call}({this}, {exc}){end}"]
        if any(map(definition.uses, definition.parameters)):
            body[:0] = [f"if {exc} is None and {kind} is not None:",
                        f"{level}{call}({this}, {kind}()){end}"]
        return ["", *self.header(), *(indent + level + line for line in body)]

    def append(self, lines: list[str]) -> None:
        source, last = self.source, self.function.end_lineno
        assert last is not None
        end = source.line_start(last) + len(
            source.lines[last - 1].rstrip("\r\n"))
        self.edits.append(Edit(end, end, "".join(source.newline + line
                                                 for line in lines)))


def header_end(source: Source, definition: Definition) -> int:
    """Return the position after the colon of the def."""
    function = definition.function
    last = function.returns or [*definition.positional,
                                *definition.parameters][-1]
    colon = re.compile(rf"(?:{GAP}[,/)])*{GAP}:").match(source.text,
                                                        source.end(last))
    assert colon is not None
    return colon.end()


def comment_obstacle(source: Source, definition: Definition) -> str | None:
    """Say so if a comment speaks to a tool about the signature."""
    end = header_end(source, definition)
    comments = re.compile(GAP).match(source.text, end)
    assert comments is not None
    start = source.start(definition.function)
    if found := DIRECTIVE.search(source.text, start, comments.end()):
        return f"its '{found[0]}' comment is about the signature that it has"
    return None


def type_checking(source: Source, line: int) -> tuple[str, list[Edit]]:
    """Return how to say TYPE_CHECKING from line on, and the edits for that."""
    earlier = [node for node in source.tree.body if node.lineno <= line]
    for node in earlier[:-1]:
        match node:
            case ast.Import(names=names):
                for alias in names:
                    if alias.name == "typing":
                        return f"{alias.asname or 'typing'}.TYPE_CHECKING", []
            case ast.ImportFrom(names=names) if any(
                    (n.asname or n.name) == "TYPE_CHECKING" for n in names):
                return "TYPE_CHECKING", []
            case ast.Assign(targets=[ast.Name(id="TYPE_CHECKING")]):
                return "TYPE_CHECKING", []
    # Checkers go by the name, so this needs no import, and disturbs none.
    first = min(node.lineno for node in
                [earlier[-1], *getattr(earlier[-1], "decorator_list", [])])
    while first > 3 and source.lines[first - 2].startswith("#"):
        first -= 1
    start = source.line_start(first)
    return "TYPE_CHECKING", [
        Edit(start, start, "TYPE_CHECKING = False" + 3 * source.newline)]
