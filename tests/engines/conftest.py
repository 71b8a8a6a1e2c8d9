import pytest
from torchmlip.lammps import create


@pytest.fixture
def lammps(tmp_path):
    """In this process. Its log is `tmp_path / "log"`."""
    pytest.importorskip("lammps")
    instance = create(["-screen", "none", "-log", str(tmp_path / "log")])
    yield instance
    instance.close()
