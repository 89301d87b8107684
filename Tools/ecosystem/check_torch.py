"""PyTorch, which traces contextlib's bytecode and reads a class's members.

It is a large download: "make test-ecosystem ONLY=torch" runs this.
"""

import contextlib

import pytest
import torch


@contextlib.contextmanager
def factor(value):
    yield value


def with_generator(x):
    with factor(2) as value:
        return x * value


def with_local_generator(x):
    @contextlib.contextmanager
    def local():
        yield 2

    with local() as value:
        return x * value


def with_stack(x):
    with contextlib.ExitStack() as stack:
        stack.push(lambda kind, value, traceback: None)
        return x * 2


def closing_a_stack(x):
    contextlib.ExitStack().close()
    return x * 2


def with_nullcontext(x):
    with contextlib.nullcontext(2) as value:
        return x * value


def without_gradients(x: torch.Tensor) -> torch.Tensor:
    with torch.no_grad():
        y = x * 2
    return y


@pytest.mark.parametrize("way", ["compile", "export"])
@pytest.mark.parametrize("function", [
    with_generator, with_local_generator, with_stack, closing_a_stack,
    with_nullcontext, without_gradients])
def test_one_graph(function, way):
    class Model(torch.nn.Module):
        def forward(self, x):
            return function(x)

    x = torch.ones(3)
    for _ in range(100):
        function(x)
    torch.compiler.reset()
    if way == "compile":
        model = torch.compile(Model(), fullgraph=True, backend="eager")
    else:
        model = torch.export.export(Model(), (x,), strict=True).module()
    assert torch.equal(model(x), x * 2)


def test_script():
    result = torch.jit.script(without_gradients)(
        torch.ones(1, requires_grad=True))
    assert (result.item(), result.requires_grad) == (2, False)
