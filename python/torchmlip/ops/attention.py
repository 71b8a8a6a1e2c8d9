"""The weighted softmax of MABNet's attention. cpp/kernels/attention.h gives the formula."""

import torch
from torch import Tensor

from torchmlip.ops.channels import pad_channels, without_padding
from torchmlip.ops.first_use import ComparedOperator, pattern
from torchmlip.ops.graph import centers_of
from torchmlip.ops.slots import rows_at


class GatedSoftmax(ComparedOperator):
    """Its inputs are:

    a table of keys [rows, channels];
    each receiver's weights of its keys [owned, places], which are 0 in unused places;
    the queries [partners, heads, channels] and their offsets [partners, heads];
    the partners [partners, channels];
    the anchors [owned or partners, 2 heads, channels]: the biases' rows, and then the gates';
    the gates' offsets [owned or partners, heads].

    The indices are the keys' rows [owned, places], and the receivers' offsets among the partners.
    It returns [partners, heads, channels + 1]: the mixed keys, and the sum of the shares.
    """

    def __init__(self, cap: float, anchors_by_row: bool) -> None:
        super().__init__()
        self.cap, self.anchors_by_row = cap, anchors_by_row
        self.name = "attention" + " with a cap" * (cap > 0) + " by partner" * anchors_by_row

    def forward(self, inputs: list[Tensor], indices: list[Tensor]) -> Tensor:
        return self.apply_to(inputs, indices)

    def kernel(self, inputs: list[Tensor], indices: list[Tensor]) -> Tensor:
        keys, weights, queries, offsets, partners, anchors, gate_offsets = inputs
        heads, channels, keys = queries.size(1), keys.size(1), pad_channels(keys)
        rows = torch.ops.torchmlip.attention(
            keys,
            weights,
            torch.cat([pad_channels(queries).flatten(1), pad_channels(offsets)], 1),
            pad_channels(partners),
            torch.cat([pad_channels(anchors).flatten(1), pad_channels(gate_offsets)], 1),
            indices[0],
            indices[1],
            heads,
            self.anchors_by_row,
            self.cap,
        )
        width = heads * keys.size(1)
        mixed, sums = rows.split([width, rows.size(1) - width], 1)
        mixed = without_padding(mixed.unflatten(1, [heads, keys.size(1)]), channels)
        return torch.cat([mixed, without_padding(sums, heads)[..., None]], 2)

    def reference(self, inputs: list[Tensor], indices: list[Tensor]) -> Tensor:
        table, weights, queries, offsets, partners, anchors, gate_offsets = inputs
        centers = centers_of(indices[1], partners.size(0))
        if not self.anchors_by_row:
            anchors, gate_offsets = anchors[centers], gate_offsets[centers]
        keys, weights = rows_at(table, indices[0][centers]), weights[centers][:, None]
        columns = keys.transpose(1, 2)
        biases, gates = (anchors @ columns).split(queries.size(1), 1)
        logits = (queries * partners[:, None]) @ columns + biases + offsets[..., None]
        if self.cap > 0:
            logits = self.cap * torch.tanh(logits / self.cap)
        # The weights enter the numerator and the denominator, so a key fades in smoothly.
        shares = logits.masked_fill(weights == 0, -1e30).softmax(2) * weights
        shares = shares / shares.sum(2, keepdim=True) * (gates + gate_offsets[..., None]).sigmoid()
        return torch.cat([(shares @ keys) * partners[:, None], shares.sum(2, keepdim=True)], 2)

    def sample(self, like: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        n, anchors = like.size(-1), 4 if self.anchors_by_row else 2
        shapes = [[7, n], [2, 5], [4, 2, n], [4, 2], [4, n], [anchors, 4, n], [anchors, 2]]
        inputs = [pattern(shape, like) for shape in shapes]
        inputs[1] = inputs[1] + 1.1
        steps = torch.arange(10, device=like.device)
        return inputs, [(3 * steps % 7).view(2, 5), steps[:3] ** 2]
