"""MABNet's many-body attention, which never builds its keys or values."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchmlip.models.mabnet.options import MABNetOptions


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
        self.is_mean, self.cap = options.pool == "mean", options.logit_cap or 0.0
        self.query, self.key, self.value = (affine(channels, channels) for _ in range(3))
        self.bias_and_gate = affine(channels, 2 * self.heads)
        self.norm = nn.LayerNorm(channels, 1e-3, dtype=torch.float64)

    def biases_and_gates(self, x: Tensor, partners: Tensor, keys: Tensor) -> list[Tensor]:
        """Each [owned, partners or 1, heads, keys]."""
        anchors = x[:, None] if self.anchors_at_receiver else partners
        rows = (anchors[:, :, None] * self.bias_and_gate.weight).flatten(1, 2)
        both = (rows @ keys.transpose(1, 2)).unflatten(1, [anchors.size(1), 2 * self.heads])
        return (both + self.bias_and_gate.bias[:, None]).split(self.heads, 2)

    def forward(self, x: Tensor, partners: Weighted, keys: Weighted) -> Tensor:
        by_head = [self.heads, x.size(1) // self.heads]
        pairs = [partners.rows.size(1), self.heads]
        queries = self.query(x[:, None] * partners.rows).unflatten(2, by_head) / math.sqrt(
            by_head[1]
        )
        turned = torch.einsum("nphd,hdc->nphc", [queries, self.key.weight.unflatten(0, by_head)])
        turned = (turned * partners.rows[:, :, None]).flatten(1, 2)
        logits = (turned @ keys.rows.transpose(1, 2)).unflatten(1, pairs)
        biases, gates = self.biases_and_gates(x, partners.rows, keys.rows)
        weights = keys.weights[:, None, None]
        if self.cap > 0:  # else what all keys share cancels
            shared = (queries * self.key.bias.unflatten(0, by_head)).sum(3, keepdim=True)
            logits = self.cap * torch.tanh((logits + biases + shared) / self.cap)
            biases = torch.zeros_like(weights)
        # The weights enter the numerator and the denominator, so a key fades in smoothly.
        shares = (logits + biases.masked_fill(weights == 0, -1e30)).softmax(3)
        totals = (shares.flatten(1, 2) @ keys.weights[:, :, None]).unflatten(1, pairs)
        gated = shares * (gates.sigmoid() * weights)
        mixed = (gated.flatten(1, 2) @ keys.rows).unflatten(1, pairs) * partners.rows[:, :, None]
        values = torch.einsum("nphc,hdc->nphd", [mixed, self.value.weight.unflatten(0, by_head)])
        values = values + gated.sum(3, keepdim=True) * self.value.bias.unflatten(0, by_head)
        outputs = self.norm((values / totals).flatten(2))
        pooling = partners.weights
        if self.is_mean:
            pooling = pooling / pooling.sum(1, keepdim=True)
        return (pooling[:, None] @ outputs).squeeze(1)
