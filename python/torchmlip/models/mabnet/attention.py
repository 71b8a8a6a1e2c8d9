"""MABNet's many-body attention, which never builds its keys or values."""

import math

import torch
from torch import Tensor, nn

from torchmlip.models.mabnet.neighborhoods import Chosen, Listed
from torchmlip.models.mabnet.options import MABNetOptions
from torchmlip.ops.attention import GatedSoftmax
from torchmlip.ops.graph import sum_by_index


def affine(inputs: int, outputs: int, bias: bool = True) -> nn.Linear:
    linear = nn.Linear(inputs, outputs, bias, dtype=torch.float64)
    nn.init.xavier_uniform_(linear.weight)
    if bias:
        nn.init.zeros_(linear.bias)
    return linear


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
        self.softmax = GatedSoftmax(options.logit_cap or 0.0, not self.anchors_at_receiver)
        # Without a cap, what all keys share cancels.
        has_key_bias = options.idle_weights or options.logit_cap is not None
        self.query, self.key, self.value = (
            affine(channels, channels, bias) for bias in (True, has_key_bias, True)
        )
        self.bias_and_gate = affine(channels, 2 * self.heads)
        self.norm = nn.LayerNorm(channels, 1e-3, dtype=torch.float64)

    def forward(
        self, x: Tensor, partners: Tensor, listed: Listed, table: Tensor, keys: Chosen
    ) -> Tensor:
        """`partners` are the features of those `listed`, and `keys` names rows of `table`."""
        (owned, channels), key_bias = x.shape, self.key.bias
        by_head = [self.heads, channels // self.heads]
        queries = self.query(x.index_select(0, listed.centers) * partners).unflatten(1, by_head)
        key_maps = torch.cat(
            [self.key.weight, (x.new_zeros(channels) if key_bias is None else key_bias)[:, None]], 1
        )
        key_maps = key_maps.unflatten(0, by_head) / math.sqrt(by_head[1])
        turned, offsets = torch.einsum("phd,hdc->phc", [queries, key_maps]).split(channels, 2)
        anchors = x if self.anchors_at_receiver else partners
        bias_offsets, gate_offsets = self.bias_and_gate.bias.split(self.heads)
        inputs = [
            table,
            keys.weights,
            turned,
            offsets.squeeze(2) + bias_offsets,
            partners,
            anchors[:, None] * self.bias_and_gate.weight,
            gate_offsets.expand(anchors.size(0), -1),
        ]
        mixed = self.softmax(inputs, [keys.rows, listed.offsets])
        value_maps = torch.cat([self.value.weight, self.value.bias[:, None]], 1)
        values = torch.einsum("phc,hdc->phd", [mixed, value_maps.unflatten(0, by_head)])
        outputs = self.norm(values.flatten(1)) * listed.weights
        pooled = sum_by_index(outputs, listed.centers, owned)
        return (
            pooled / sum_by_index(listed.weights, listed.centers, owned) if self.is_mean else pooled
        )
