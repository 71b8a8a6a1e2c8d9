"""LEIGNN as one fused operator."""

import math
from typing import cast

import torch
from torch import Tensor, nn

from torchmlip.models.leignn.layer import Layer, StateMixer, TwoMaps, Update
from torchmlip.models.leignn.stack import Layers
from torchmlip.nn.edge_weights import RadialTables
from torchmlip.ops.channels import pad_channels, padded_parts
from torchmlip.ops.convolution import Tables
from torchmlip.ops.message_passing import MessagePassing, Settings, dense


def of_vector_map(linear: nn.Linear | None) -> list[Tensor]:
    if linear is None:
        return []
    return dense(linear.weight.T, None, 1, max(1, linear.out_features // linear.in_features))


def of_two_maps(maps: TwoMaps, inputs: int, factors: list[float]) -> list[Tensor]:
    """`factors` has one for each part of the output."""
    first, second = maps.first, maps.second
    scale = second.bias.new_tensor(factors).repeat_interleave(len(second.bias) // len(factors))
    outer = dense(second.weight.T * scale, second.bias * scale, 1, len(factors))
    return dense(first.weight.T, first.bias, inputs) + outer


def of_blend(blend: StateMixer | None) -> list[Tensor]:
    if blend is None:
        return []
    return of_two_maps(blend.on_scalars, 2, [1.0]) + of_vector_map(blend.on_vectors)


def of_update(update: Update) -> list[Tensor]:
    on_t = 1 / math.sqrt(2 * update.channels) if update.is_painn else 1.0
    factors = [math.sqrt(0.5), on_t] + [1.0] * update.keeps_vectors
    return of_vector_map(update.on_vectors) + of_two_maps(update.on_scalars, 2, factors)


def fuse(body: Layers, filters: RadialTables) -> MessagePassing:
    options, layers = body.options, cast(list[Layer], list(body.layers))
    elements, node = body.start(1)
    structures = torch.zeros(len(body.embedding), dtype=torch.long)
    elements, sources = layers[0].sources(elements, node, structures)
    operands = [pad_channels(elements.scalars), padded_parts(sources.flatten(1), 2)]
    operands += [pad_channels(node.scalars[0]), *of_two_maps(body.energy_head, 1, [1.0])]
    operands += of_vector_map(body.force_head)
    for layer, tables in zip(layers, cast("list[Tables]", filters.tables), strict=True):
        if not layer.is_first:
            operands += of_blend(layer.distribute) + of_two_maps(layer.gates, 1, [1.0] * 3)
        operands += [tables.blocks, tables.pair_tables]
        operands += of_update(layer.update) + of_blend(layer.aggregate)
    flags = (options.global_node, options.update == "painn", not options.conservative)
    settings = Settings(options.layers, *flags, options.norm_eps, options.cutoff)
    return MessagePassing(operands, settings, body)
