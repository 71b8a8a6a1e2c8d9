"""The product where users have it. These files take long and fetch much, so their names keep them
out of `make test-all`. `make test-installs` runs them."""

import sys

import pytest
from support.programs import REPOSITORY, run, succeeded


@pytest.fixture(scope="session")
def clone(tmp_path_factory):
    """Of the last commit."""
    folder = tmp_path_factory.mktemp("clone")
    succeeded(run("git", "clone", REPOSITORY, folder))
    return folder


@pytest.fixture(scope="session")
def wheel(request, tmp_path_factory):
    """The one that `make wheel` has left in dist, or a new one."""
    folder = REPOSITORY / "dist"
    if not any(folder.glob("*manylinux*.whl")):
        folder = tmp_path_factory.mktemp("wheel")
        script = request.getfixturevalue("clone") / "tools/build_wheel.py"
        succeeded(run(sys.executable, script, "--output", folder, timeout=7200))
    return max(folder.glob("*manylinux*.whl"), key=lambda file: file.stat().st_mtime)


@pytest.fixture
def from_conda_forge(tmp_path):
    def created(*arguments):
        command = ["micromamba", "create", "-y", "-p", tmp_path / "conda", "-c", "conda-forge"]
        succeeded(run(*command, *arguments, timeout=3600))
        return tmp_path / "conda"

    return created
