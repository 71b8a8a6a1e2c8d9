"""The weighted softmax of MABNet's attention. cpp/kernels/attention.h gives the formula."""

import torch
from torch import Tensor

from torchmlip.ops.channels import pad_channels, without_padding
from torchmlip.ops.first_use import ComparedOperator, pattern


class GatedSoftmax(ComparedOperator):
    """Its inputs, which all begin with an axis over the receivers:

    keys [keys, channels] and their weights [keys], which are 0 in unused places;
    queries [partners, heads, channels] and their offsets [partners, heads];
    partners [partners, channels];
    anchors [1 or partners, 2 heads, channels], the rows of the biases and then those of the gates;
    the gates' offsets [1 or partners, heads].

    It returns [owned, partners, heads, channels + 1]: the mixed keys, and the sum of the shares.
    """

    def __init__(self, cap: float) -> None:
        super().__init__()
        self.cap, self.name = cap, "attention" + " with a cap" * (cap > 0)

    def forward(self, inputs: list[Tensor]) -> Tensor:
        return self.apply_to(inputs, inputs[0])

    def kernel(self, inputs: list[Tensor], index: Tensor) -> Tensor:
        keys, weights, queries, offsets, partners, anchors, gate_offsets = inputs
        heads, channels, keys = queries.size(2), keys.size(2), pad_channels(keys)
        rows = torch.ops.torchmlip.attention(
            keys,
            weights,
            torch.cat([pad_channels(queries).flatten(2), pad_channels(offsets)], 2),
            pad_channels(partners),
            torch.cat([pad_channels(anchors).flatten(2), pad_channels(gate_offsets)], 2),
            heads,
            self.cap,
        )
        width = heads * keys.size(2)
        mixed, sums = rows.split([width, rows.size(2) - width], 2)
        mixed = without_padding(mixed.unflatten(2, [heads, keys.size(2)]), channels)
        return torch.cat([mixed, without_padding(sums, heads)[..., None]], 3)

    def reference(self, inputs: list[Tensor], index: Tensor) -> Tensor:
        keys, weights, queries, offsets, partners, anchors, gate_offsets = inputs
        columns, weights = keys.transpose(1, 2)[:, None], weights[:, None, None]
        biases, gates = (anchors @ columns).split(queries.size(2), 2)
        logits = (queries * partners[:, :, None]) @ columns + biases + offsets[..., None]
        if self.cap > 0:
            logits = self.cap * torch.tanh(logits / self.cap)
        # The weights enter the numerator and the denominator, so a key fades in smoothly.
        shares = logits.masked_fill(weights == 0, -1e30).softmax(3) * weights
        shares = shares / shares.sum(3, keepdim=True) * (gates + gate_offsets[..., None]).sigmoid()
        mixed = (shares @ keys[:, None]) * partners[:, :, None]
        return torch.cat([mixed, shares.sum(3, keepdim=True)], 3)

    def sample(self, like: Tensor) -> tuple[list[Tensor], Tensor]:
        n = like.size(-1)
        shapes = [[2, 5, n], [2, 5], [2, 3, 2, n], [2, 3, 2], [2, 3, n], [2, 1, 4, n], [2, 1, 2]]
        inputs = [pattern(shape, like) for shape in shapes]
        inputs[1] = inputs[1] + 1.1
        return inputs, like
