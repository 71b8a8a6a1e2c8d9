"""`make test-installs` builds from the sdist. This only looks for missing sources."""

import sys
import tarfile

from support.programs import REPOSITORY, run, succeeded

SOURCES = ["cmake/*", "cpp/**/*.*", "pair_style/**/*.*", "python/**/*.py", "CMakeLists.txt"]
BUILD = "import sys, scikit_build_core.build as backend; backend.build_sdist(sys.argv[1])"


def test_the_sdist_has_every_source(tmp_path):
    succeeded(run(sys.executable, "-c", BUILD, tmp_path, cwd=REPOSITORY))
    with tarfile.open(next(tmp_path.glob("*.tar.gz"))) as archive:
        packed = {REPOSITORY / name.partition("/")[2] for name in archive.getnames()}
    for pattern in SOURCES:
        files = {path for path in REPOSITORY.glob(pattern) if "__pycache__" not in path.parts}
        assert files and files <= packed
