"""MABNet's many-body attention, which never builds its keys or values."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchmlip.models.mabnet.options import MABNetOptions
from torchmlip.ops.attention import GatedSoftmax


def affine(inputs: int, outputs: int, bias: bool = True) -> nn.Linear:
    linear = nn.Linear(inputs, outputs, bias, dtype=torch.float64)
    nn.init.xavier_uniform_(linear.weight)
    if bias:
        nn.init.zeros_(linear.bias)
    return linear


class Weighted(NamedTuple):
    """For each receiver, a bag of rows. Unused places have the weight 0."""

    rows: Tensor  # [owned, places, channels]
    weights: Tensor  # [owned, places]


class Attention(nn.Module):
    """For a receiver i, partners j and keys c, in each head:

    query = Q(x_i ⊙ x_j), key = K(x_j ⊙ c), value = V(x_j ⊙ c)

    K is linear, so it moves to the query's side, and V to after the sum over keys. What is left
    are two products with the keys' own features, around a weighted softmax.
    """

    def __init__(self, options: MABNetOptions) -> None:
        super().__init__()
        channels, self.heads = options.channels, options.heads
        self.anchors_at_receiver = options.anchor == "i" and options.body_order > 2
        self.is_mean = options.pool == "mean"
        self.softmax = GatedSoftmax(options.logit_cap or 0.0)
        # Without a cap, what all keys share cancels.
        has_key_bias = options.idle_weights or options.logit_cap is not None
        self.query, self.key, self.value = (
            affine(channels, channels, bias) for bias in (True, has_key_bias, True)
        )
        self.bias_and_gate = affine(channels, 2 * self.heads)
        self.norm = nn.LayerNorm(channels, 1e-3, dtype=torch.float64)

    def forward(self, x: Tensor, partners: Weighted, keys: Weighted) -> Tensor:
        channels, key_bias = x.size(1), self.key.bias
        by_head = [self.heads, channels // self.heads]
        queries = self.query(x[:, None] * partners.rows).unflatten(2, by_head)
        key_maps = torch.cat(
            [self.key.weight, (x.new_zeros(channels) if key_bias is None else key_bias)[:, None]], 1
        )
        key_maps = key_maps.unflatten(0, by_head) / math.sqrt(by_head[1])
        turned, offsets = torch.einsum("nphd,hdc->nphc", [queries, key_maps]).split(channels, 3)
        anchors = x[:, None] if self.anchors_at_receiver else partners.rows
        bias_offsets, gate_offsets = self.bias_and_gate.bias.split(self.heads)
        mixed = self.softmax(
            [
                keys.rows,
                keys.weights,
                turned,
                offsets.squeeze(3) + bias_offsets,
                partners.rows,
                anchors[:, :, None] * self.bias_and_gate.weight,
                gate_offsets.expand(anchors.size(0), anchors.size(1), -1),
            ]
        )
        value_maps = torch.cat([self.value.weight, self.value.bias[:, None]], 1)
        values = torch.einsum("nphc,hdc->nphd", [mixed, value_maps.unflatten(0, by_head)])
        pooling = partners.weights
        if self.is_mean:
            pooling = pooling / pooling.sum(1, keepdim=True)
        return (pooling[:, :, None] * self.norm(values.flatten(2))).sum(1)
