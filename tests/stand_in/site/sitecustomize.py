"""Gives torch the stand-in's devices when it is imported. Python runs this file as it starts."""

import atexit
import ctypes
import importlib.util
import os
import sys
import time


def give_devices(torch, library):
    importlib.import_module("torch._dynamo")  # it would look for a real GPU's properties
    count = len(os.environ.get("STAND_IN_GPUS", "80 80").split())
    torch.cuda.is_available = lambda: count > 0
    torch.cuda.device_count = lambda: count
    torch.cuda.current_device = lambda: library.stand_in_current_device()
    torch.cuda.set_device = lambda index: library.stand_in_set_device(index)
    torch.cuda.is_current_stream_capturing = lambda: False
    torch.cuda._lazy_init = lambda: None
    atexit.register(time.sleep, 0.05)  # autograd's thread for the device may still want the GIL
    copy_on_host = torch.Tensor.__deepcopy__

    def copy(tensor, memo):
        if not tensor.is_cuda:
            return copy_on_host(tensor, memo)
        return tensor.detach().clone().requires_grad_(tensor.requires_grad)

    torch.Tensor.__deepcopy__ = copy


class AfterImport:
    def find_spec(self, name, path, target=None):
        if name != "torch":
            return None
        sys.meta_path.remove(self)
        library = ctypes.CDLL(os.environ["STAND_IN_TORCH"])  # torch looks for CUDA only once
        spec = importlib.util.find_spec(name)
        execute = spec.loader.exec_module
        spec.loader.exec_module = lambda module: (execute(module), give_devices(module, library))
        return spec


sys.meta_path.insert(0, AfterImport())
