"""Frames that a program puts into a configuration in place of file names.

They are saved in the run folder, so that its config.yaml repeats and resumes the run.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from torchmlip.data.in_memory import holds_frames, save_frames
from torchmlip.training.config import Config

KEYS = {"data": ("train", "valid", "test", "reference_energies"), "training": ("replay",)}
FOLDER = "frames"

GivenFrames = dict[tuple[str, str], Any]  # by section and key


def without_frames(values: Mapping[str, Any]) -> tuple[dict[str, Any], GivenFrames]:
    """The configuration with a name in the place of any frames, and those frames."""
    plain, given = dict(values), GivenFrames()
    for section, keys in KEYS.items():
        if isinstance(own := plain.get(section), Mapping):
            for key in (key for key in keys if holds_frames(own.get(key))):
                given[section, key] = own[key]
                plain[section] = {**plain[section], key: FOLDER}
    return plain, given


def with_saved_frames(config: Config, given: GivenFrames) -> Config:
    for (section, key), frames in given.items():
        path = save_frames(frames, config.output / FOLDER, f"{section}.{key}")
        updated = getattr(config, section).model_copy(update={key: [str(path)]})
        config = replace(config, **{section: updated})
    return config
