"""Where the compiled libraries are, and what they were built against. Does not import torch."""

import json
from pathlib import Path

import torchmlip
from torchmlip.errors import MLIPError


def library_folder() -> Path:
    # An editable install keeps the sources and the libraries in different places.
    for root in torchmlip.__path__:
        if (Path(root) / "lib" / "build.json").exists():
            return Path(root) / "lib"
    raise MLIPError("torchmlip's kernels are not compiled. Install it with 'pip install .'.")


def built_against(package: str) -> str:
    return json.loads((library_folder() / "build.json").read_text())[package]
