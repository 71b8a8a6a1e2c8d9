"""The kernels' layout of channels: in blocks of 16, padded with zeros."""

import torch
from torch import Tensor

BLOCK = 16  # TorchScript reads no globals, so functions take it as a default


def pad_channels(values: Tensor, block: int = BLOCK) -> Tensor:
    missing = -values.size(-1) % block
    return values if missing == 0 else torch.nn.functional.pad(values, [0, missing])


def to_blocks(values: Tensor, block: int = BLOCK) -> Tensor:
    """[groups, rows, channels] to [groups, blocks, rows, 16]: a block's rows lie together."""
    padded = pad_channels(values)
    blocks = padded.unflatten(2, [padded.size(2) // block, block])
    return blocks.transpose(1, 2).contiguous()


def from_blocks(blocks: Tensor) -> Tensor:
    """The inverse of `to_blocks`, with the padding left in."""
    return blocks.transpose(1, 2).flatten(2)


def to_weight_blocks(values: Tensor, block: int = BLOCK) -> Tensor:
    """[rows, paths, channels] to [blocks, rows, paths, 16], as the convolution reads weights."""
    padded = pad_channels(values)
    return padded.unflatten(2, [padded.size(2) // block, block]).permute(2, 0, 1, 3).contiguous()


def from_weight_blocks(blocks: Tensor) -> Tensor:
    """The inverse of `to_weight_blocks`, with the padding left in."""
    return blocks.permute(1, 2, 0, 3).flatten(2)


def without_padding(values: Tensor, channels: int) -> Tensor:
    return values if values.size(-1) == channels else values.narrow(-1, 0, channels)
