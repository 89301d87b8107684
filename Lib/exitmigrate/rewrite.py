"""Work out the edits that turn an exit method into __leave__."""

import ast
import re

from .analysis import Definition, names_in, own_names
from .source import Edit, Source

# What may stand between two tokens inside brackets.
GAP = r"(?:\s|\\|#[^\r\n]*+)*+"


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

    def run(self, portable: bool) -> list[Edit]:
        self.rename()
        self.change_parameters()
        self.add_statements(self.recover_parameters())
        if portable:
            self.add_portable_exit()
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

    def bindings(self, name: str) -> list[ast.AST]:
        """Return what binds name anywhere in the file."""
        return [node for node in ast.walk(self.source.tree)
                if name in own_names(node)
                and not isinstance(node, ast.keyword)
                and not isinstance(getattr(node, "ctx", None), ast.Load)]

    def recover_parameters(self) -> list[str]:
        """Return statements that give the other parameters their values."""
        exc = self.exc
        shadowed = self.bindings("type")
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
            and ast.unparse(node.comparators[0]) == "None"]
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
            text = "".join(before + statement + source.newline
                           for statement in statements)
        self.edits.append(Edit(start, start, text))

    def class_expression(self) -> str:
        """Name the class as its methods can; "self" would find a subclass."""
        cls = self.definition.cls
        if (cls in self.source.tree.body and self.bindings(cls.name) == [cls]
                and not cls.decorator_list
                and not cls.name.startswith("__")):
            return cls.name
        return "__class__"

    def add_portable_exit(self) -> None:
        source, function = self.source, self.function
        indent = source.text[source.line_start(function.lineno):
                             source.start(function)]
        inner = indent + ("\t" if "\t" in indent else "    ")
        is_async = isinstance(function, ast.AsyncFunctionDef)
        lines = ["", f"{indent}{'async ' * is_async}def {function.name}"
                     f"(self, exc_type, exc, traceback):"]
        if any(map(self.definition.uses, self.definition.parameters)):
            lines += [f"{inner}if exc is None and exc_type is not None:",
                      f"{inner}{inner[len(indent):]}exc = exc_type()"]
        lines.append(f"{inner}return {'await ' * is_async}"
                     f"{self.class_expression()}."
                     f"{self.definition.leave_name}(self, exc)")
        assert function.end_lineno is not None
        end = source.line_start(function.end_lineno) + len(
            source.lines[function.end_lineno - 1].rstrip("\r\n"))
        self.edits.append(Edit(end, end, "".join(source.newline + line
                                                 for line in lines)))
