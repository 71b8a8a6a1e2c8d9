import ase.io
import pytest
from torchmlip.training.yaml_files import with_overrides


@pytest.fixture
def edited(tiny_config, alloy_frames, tmp_path):
    """The configuration, after a function has changed the list of frames."""

    def edit(change):
        frames = ase.io.read(alloy_frames, ":")
        change(frames)
        ase.io.write(tmp_path / "edited.xyz", frames)
        return with_overrides(tiny_config, [f"data.train={tmp_path / 'edited.xyz'}"])

    return edit
