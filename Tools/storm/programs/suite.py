"""A suite for pytest whose every test is a job."""

import tempfile
from collections.abc import Iterator

import pytest
from jobs import PARTS, job


@pytest.fixture(scope="session")
def workspace() -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        yield folder


@pytest.mark.parametrize("number", range(200))
def test_job(workspace: str, number: int) -> None:
    assert job() == PARTS
