"""Each kernel beside its plain-torch reference. Importing this loads the kernels."""

from torchmlip.ops.library import load_library

load_library()
