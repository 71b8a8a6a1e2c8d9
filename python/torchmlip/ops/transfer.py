"""Moving tensors to a GPU without making the host wait."""

from torch import Tensor


def sent_to(device: str, tensor: Tensor) -> Tensor:
    """From ordinary host memory, a copy would first wait for all work that the GPU has queued."""
    return tensor if device == "cpu" else tensor.pin_memory().to(device, non_blocking=True)
