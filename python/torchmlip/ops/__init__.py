"""The Python face of each kernel, beside its plain-torch twin. Importing this loads the kernels."""

from torchmlip.ops.library import load_library

load_library()
