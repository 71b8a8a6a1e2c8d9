"""Reading what `torch.save` wrote without running any of it.

A pickle can only call what its reader hands it. This reader hands out stand-ins that record their
arguments, for an allow-list of names, and a few functions of its own that make plain data.
"""

import io
import pickle
import zipfile
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, BinaryIO

import numpy as np
import torch
from torch import Tensor

STORAGE_TYPES = {"Double": "<f8", "Float": "<f4", "Long": "<i8", "Int": "<i4", "Bool": "?"}


class ForeignName(Exception):
    """The pickle names something that is not on the allow-list."""


class Inert:
    """Stands in for a class, a function, an instance or a call's result.

    `name` is that of the class or function, `arguments` are what it was called with, and `state`
    holds the attributes.
    """

    name = ""
    arguments: tuple[Any, ...]
    state: dict[str, Any]

    def __new__(cls, *arguments: Any) -> "Inert":
        made = super().__new__(cls)
        made.arguments, made.state = arguments, {}
        return made

    def __setstate__(self, state: Any) -> None:
        self.state = state if isinstance(state, dict) else {}

    def get(self, key: str, default: Any = None) -> Any:
        """An attribute, parameter, buffer or child of a torch module."""
        kinds = ("_parameters", "_buffers", "_modules")
        places = [self.state, *(self.state.get(kind, {}) for kind in kinds)]
        return next((place[key] for place in places if key in place), default)

    def __getitem__(self, key: str) -> Any:
        if (found := self.get(key)) is None:
            raise KeyError(f"{self.name}.{key}")
        return found

    def children(self) -> list[Any]:
        return [*self.state["_modules"].values(), *self.state["_parameters"].values()]


def rebuild_tensor(storage: Tensor, offset: int, size: Any, stride: Any, *_: Any) -> Tensor:
    return storage.as_strided(size, stride, offset)  # which checks the bounds


def rebuild_scalar(dtype: Inert, content: bytes) -> float:
    code = {"f8": "<f8", "f4": "<f4", "i8": "<i8", "i4": "<i4"}[dtype.arguments[0]]
    return np.frombuffer(content, code)[0].item()


def own_functions() -> dict[str, Any]:
    """Made anew for each name, because a pickle can set attributes on what it is handed."""
    return {
        "collections.OrderedDict": lambda *items: OrderedDict(*items),
        "_codecs.encode": lambda text, _: text.encode("latin1"),
        "torch._utils._rebuild_tensor_v2": lambda *arguments: rebuild_tensor(*arguments),
        "torch._utils._rebuild_parameter": lambda tensor, *_: tensor,
        "torch._utils._rebuild_parameter_with_state": lambda tensor, *_: tensor,
        "numpy.core.multiarray.scalar": lambda *arguments: rebuild_scalar(*arguments),
        "numpy._core.multiarray.scalar": lambda *arguments: rebuild_scalar(*arguments),
        **{f"torch.{name}Storage": code for name, code in STORAGE_TYPES.items()},
    }


class Reader(pickle.Unpickler):
    def __init__(self, archive: zipfile.ZipFile, is_allowed: Callable[[str], bool]) -> None:
        (entry,) = (name for name in archive.namelist() if name.split("/")[1:] == ["data.pkl"])
        super().__init__(io.BytesIO(archive.read(entry)))
        self.archive, self.folder, self.is_allowed = archive, entry.split("/")[0], is_allowed
        self.storages: dict[str, Tensor] = {}

    def find_class(self, module: str, name: str) -> Any:
        full_name = f"{module}.{name}"
        if own := own_functions().get(full_name):
            return own
        if not self.is_allowed(full_name):
            raise ForeignName(full_name)
        return type(name, (Inert,), {"name": name})

    def persistent_load(self, identity: Any) -> Tensor:
        _, code, key, _, _ = identity
        if code not in STORAGE_TYPES.values():
            raise pickle.UnpicklingError("a tensor has an unknown type")
        if key not in self.storages:
            content = self.archive.read(f"{self.folder}/data/{key}")
            self.storages[key] = torch.from_numpy(np.frombuffer(content, code).copy())
        return self.storages[key]


def read_inert(file: BinaryIO, is_allowed: Callable[[str], bool]) -> Any:
    with zipfile.ZipFile(file) as archive:
        return Reader(archive, is_allowed).load()
