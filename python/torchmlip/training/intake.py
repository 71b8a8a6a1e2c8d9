"""From some files to stored frames with their weights, and to the distances in those frames."""

import functools
import hashlib
import json
import logging
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchmlip.data.block import Block
from torchmlip.data.cache import Entry, cached, key_of
from torchmlip.data.compositions import Compositions
from torchmlip.data.frames import UNWEIGHTED, Labels
from torchmlip.data.geometry import Geometry, Ruler
from torchmlip.data.options import ReadOptions
from torchmlip.data.progress import showing
from torchmlip.data.reading import FrameReader, keep_targets_
from torchmlip.data.store import Spool, StoredFrames, heads_and_rows, store
from torchmlip.data.survey import are_meant_as_lone
from torchmlip.errors import MLIPError
from torchmlip.models.options import ModelOptions
from torchmlip.training.settings import DataConfig

logger = logging.getLogger(__name__)

UNTYPED = "Default"  # MACE's name for frames without a config_type


@dataclass(frozen=True)
class Intake:
    """The usable frames of some files, and what the checks and the split need to know of them."""

    frames: StoredFrames
    labels: dict[str, int]
    keys: list[str]  # all that the files have
    types: list[str]
    unlabelled: int
    reweighted: int
    element_sets: list[list[int]]  # the first is empty, and stands for a lone atom
    sets_of_frames: np.ndarray  # [frames]
    digest: str

    def measured(self, cutoff: float, reach: float) -> Iterator[tuple[Block, Geometry]]:
        def measure() -> Entry:
            ruler, spool, rows = Ruler(cutoff, reach), Spool(), []
            with showing("Measured") as show:
                done = 0
                for block in self.frames.blocks():
                    geometry = ruler(block)
                    spool.write(np.concatenate([part.ravel() for part in geometry]))
                    rows.append(len(geometry.by_pair))
                    show((done := done + len(block)) / len(self.frames), len(block))
            return spool, {"rows": rows}

        spool, found = cached(lambda: key_of([], [self.digest, cutoff, reach]), measure)
        start = 0
        for block, rows in zip(self.frames.blocks(), found["rows"], strict=True):
            values = np.frombuffer(spool.read(start, 5 * len(block) + 3 * rows))
            by_frame, by_pair = np.split(values, [5 * len(block)])
            yield block, Geometry(by_frame.reshape(-1, 5), by_pair.reshape(-1, 3))
            start += len(values)


def require_allowed_cells(block: Block, model: ModelOptions) -> None:
    if model.isolated_only and block.pbc.any():
        raise MLIPError(f"{block.origin(block.pbc.any(1).argmax())}: {model.periodic_refusal()}")


def take_in(reader: FrameReader, data: DataConfig) -> Intake:
    settings = [
        data.model_dump(include={*ReadOptions.key_names(), "config_type_weights"}),
        [(str(path), kind.name, is_named) for path, kind, is_named in reader.sources],
    ]
    spool, found = cached(
        lambda: key_of(reader.input_files(), settings), lambda: read(reader, data)
    )
    frames = StoredFrames.in_order(spool, np.array(found.pop("sizes")), found.pop("names"))
    found["sets_of_frames"] = np.array(found["sets_of_frames"], np.int32)
    taken = Intake(frames, **found)
    if taken.unlabelled and len(frames):
        logger.warning(f"{taken.unlabelled} frame(s) without any label are left out.")
    return taken


def read(reader: FrameReader, data: DataConfig) -> Entry:
    counts, types, sets_of_frames = Counter[str](), set[str](), list[int]()
    compositions, digest = Compositions(), hashlib.sha256()

    def usable_blocks() -> Iterator[Block]:
        for block in reader.blocks():
            keep_targets_(block, data)
            is_labelled = block.has_labels().any(1)
            counts["unlabelled"] += int((~is_labelled).sum())
            names = [name or UNTYPED for name in block.config_types.tolist()]
            types.update(np.array(names, object)[is_labelled])
            block.weights *= [[data.config_type_weights.get(name, 1.0)] for name in names]
            counts["reweighted"] += int(((block.weights != 1).any(1) & is_labelled).sum())
            # A label of weight 0 must have no say in the reference energies either.
            block.drop_labels_(block.weights == 0)
            has = block.has_labels()
            if not has.any():
                continue
            block = block.select(has.sum(1) > 0)
            counts.update(dict(zip(Labels._fields, has.sum(0).tolist(), strict=True)))
            indices = 1 + compositions.indices(block.numbers, block.sizes)
            sets_of_frames.extend((indices * ~are_meant_as_lone(block)).tolist())
            add_to_digest(digest, block)
            yield block

    frames = store(usable_blocks())
    return frames.spool, {
        "sizes": frames.sizes.tolist(),
        "names": frames.names,
        "labels": {label: counts[label] for label in Labels._fields},
        "keys": sorted(reader.keys),
        "types": sorted(types),
        "unlabelled": counts["unlabelled"],
        "reweighted": counts["reweighted"],
        "element_sets": [[], *(known[0].tolist() for known in compositions.known)],
        "sets_of_frames": sets_of_frames,
        "digest": digest.hexdigest(),
    }


def add_to_digest(digest: Any, block: Block) -> None:
    """Checkpoints keep the digest to recognise their frames, so these bytes must never change."""
    heads, rows = map(np.ascontiguousarray, heads_and_rows(block))
    ends, weights = (block.starts + block.sizes).tolist(), map(tuple, block.weights.tolist())
    parts = zip(heads, block.starts.tolist(), ends, block.config_types, weights, strict=True)
    for head, start, end, config_type, own_weights in parts:
        digest.update(head)
        digest.update(rows[start:end])
        digest.update(described(config_type, own_weights))


@functools.lru_cache(256)
def described(config_type: str, weights: tuple[float, ...]) -> bytes:
    return json.dumps(["", config_type, *(() if weights == UNWEIGHTED else weights)]).encode()
