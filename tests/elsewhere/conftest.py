"""The product where users have it. These files take long and fetch much, so their names keep them
out of `make test-all`. `make test-installs` runs them."""

import pytest
from support.programs import REPOSITORY, run, succeeded


@pytest.fixture(scope="session")
def clone(tmp_path_factory):
    """Of the last commit."""
    folder = tmp_path_factory.mktemp("clone")
    succeeded(run("git", "clone", REPOSITORY, folder))
    return folder


@pytest.fixture(scope="session")
def wheel():
    """`make test-installs` builds it first."""
    wheels = REPOSITORY.glob("dist/*manylinux*.whl")
    return max(wheels, key=lambda file: file.stat().st_mtime)


@pytest.fixture
def from_conda_forge(tmp_path):
    def created(*arguments):
        command = ["micromamba", "create", "-y", "-p", tmp_path / "conda", "-c", "conda-forge"]
        succeeded(run(*command, *arguments, timeout=3600))
        return tmp_path / "conda"

    return created
