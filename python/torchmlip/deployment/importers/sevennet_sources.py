"""SevenNet's published checkpoints: where an installed `sevenn` has them, and their credit."""

import importlib.util
from pathlib import Path
from typing import NamedTuple

from torchmlip.deployment.importers.common import source_of
from torchmlip.errors import MLIPError, suggest
from torchmlip.files import PathLike, as_path, require_file


class Published(NamedTuple):
    title: str
    file: str  # under sevenn/pretrained_potentials
    sha256: str


PUBLISHED = {
    "0": Published(
        "SevenNet-0 (11Jul2024)",
        "SevenNet_0__11Jul2024/checkpoint_sevennet_0.pth",
        "7052cb42b7b3be42b40b97fa0d21077a48c54b5548948fc4dcf346629f813c36",
    ),
    "l3i5": Published(
        "SevenNet-l3i5",
        "SevenNet_l3i5/checkpoint_l3i5.pth",
        "a7ff190d41efe5b8317a03d20a468e4036a1a3e64e0b14fdbab64ac3f4bfc09d",
    ),
    "mf-0": Published(
        "SevenNet-MF-0",
        "SevenNet_MF_0/checkpoint_sevennet_mf_0.pth",
        "81791329b37d445f46b531578c182c41792d98c7814222c9e5dde276402225fd",
    ),
}
NAMES = [f"7net-{name}" for name in PUBLISHED]
PREFIXES = ("7net-", "sevennet-")
SAME_AS_0 = ("0_11jul2024", "0_11july2024")
OTHER_FORMS = ("0_22may2024", "mf-ompa", "omat", "omni", "omni-i8", "omni-i12")

CREDIT = (
    "SevenNet, by Park, Kim, Hwang and Han: J. Chem. Theory Comput. 20, 4857 (2024), "
    "doi:10.1021/acs.jctc.4c00190"
)
LICENCE = "MIT License, Copyright (c) 2024 Yutack Park"
UNKNOWN_LICENCE = f"That of the checkpoint's maker. The published models have the {LICENCE}."
# The licence asks that this go with every copy.
MIT_TERMS = (
    "Permission is hereby granted, free of charge, to any person obtaining a copy of this software "
    'and associated documentation files (the "Software"), to deal in the Software without '
    "restriction, including without limitation the rights to use, copy, modify, merge, publish, "
    "distribute, sublicense, and/or sell copies of the Software, and to permit persons to whom the "
    "Software is furnished to do so, subject to the following conditions:\n\n"
    "The above copyright notice and this permission notice shall be included in all copies or "
    "substantial portions of the Software.\n\n"
    'The software is provided "as is", without warranty of any kind, express or implied, including '
    "but not limited to the warranties of merchantability, fitness for a particular purpose and "
    "noninfringement. In no event shall the authors or copyright holders be liable for any claim, "
    "damages or other liability, whether in an action of contract, tort or otherwise, arising "
    "from, out of or in connection with the software or the use or other dealings in the software."
)


def checkpoint_of(source: PathLike) -> Path:
    """The file itself, or the one that a name stands for. No code of `sevenn` runs."""
    path = as_path(source, "source")
    text = str(path).lower()
    if path.exists() or path.suffix or len(path.parts) != 1:
        return require_file(path, "SevenNet checkpoint")
    name = next((text.removeprefix(x) for x in PREFIXES if text.startswith(x)), text)
    if name in OTHER_FORMS:
        raise MLIPError(
            f"{source} has a form that import-sevennet does not support. It reads "
            f"{', '.join(NAMES)}, and checkpoints of their form."
        )
    published = PUBLISHED.get("0" if name in SAME_AS_0 else name)
    if published is None:
        raise MLIPError(f"'{source}' is neither a file nor a model's name. {suggest(text, NAMES)}")
    package = importlib.util.find_spec("sevenn")
    for folder in (package and package.submodule_search_locations) or ():
        if (file := Path(folder, "pretrained_potentials", published.file)).is_file():
            return file
    raise MLIPError(
        f"{published.title} comes with the package sevenn, which is not installed or lacks it. "
        "Run 'pip install --no-deps sevenn==0.13.0', or give the path of the checkpoint."
    )


def credit_of(path: Path) -> dict[str, str]:
    """A published model is known by its checksum."""
    source = source_of(path)
    titles = [x.title for x in PUBLISHED.values() if x.sha256 == source["sha256"]]
    return {
        "name": titles[0] if titles else "A checkpoint of SevenNet",
        **source,
        "credit": CREDIT,
        "licence": LICENCE if titles else UNKNOWN_LICENCE,
        "licence_text": f"{LICENCE}\n\n{MIT_TERMS}",
    }
