"""Configurations as people write them: YAML files, and KEY=VALUE arguments."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import yaml

from torchmlip.errors import MLIPError
from torchmlip.files import PathLike, read_text
from torchmlip.schema import require_mapping, with_lower_case_keys

MOST_BYTES, DEEPEST, MOST_VALUES = 10_000_000, 20, 200_000


class BeyondLimit(yaml.MarkedYAMLError):
    pass


class Loader(yaml.SafeLoader):
    """Reads 1e-3 and 1d-3 as numbers, which YAML 1.1 does not, and refuses a key given twice.

    An alias counts as all that it stands for, both in depth and in values.
    """

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self.depth = self.values = 0
        self.extents: dict[int, tuple[int, int]] = {}  # by finished node: its height and values

    def compose_node(self, parent: Any, index: Any) -> Any:
        mark, before = self.peek_event().start_mark, self.values
        is_alias = self.check_event(yaml.AliasEvent)
        if self.depth < DEEPEST:
            self.depth += 1
            node: Any = super().compose_node(parent, index)
            self.depth -= 1
            if is_alias:  # one that lies within its own anchor has no end
                self.values += self.extents.get(id(node), (0, MOST_VALUES + 1))[1]
            else:
                is_pairs, self.values = isinstance(node, yaml.MappingNode), self.values + 1
                parts = [] if isinstance(node, yaml.ScalarNode) else node.value
                parts = [part for pair in parts for part in pair] if is_pairs else parts
                height = 1 + max((self.extents[id(part)][0] for part in parts), default=0)
                self.extents[id(node)] = height, self.values - before
            if self.values > MOST_VALUES:
                problem = f"it may hold {MOST_VALUES:,} values, with its aliases written out"
                raise BeyondLimit(problem=problem, problem_mark=mark)
            if self.depth + self.extents[id(node)][0] <= DEEPEST:
                return node
        raise BeyondLimit(problem=f"it may be nested {DEEPEST} levels deep", problem_mark=mark)

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.value.lower() in seen:
                raise yaml.MarkedYAMLError(
                    problem=f"'{key.value}' is given twice", problem_mark=key.start_mark
                )
            seen.add(str(key.value).lower())
        return super().construct_mapping(node, deep)


Loader.add_implicit_resolver(
    "!exponent", re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eEdD][-+]?\d+$"), list("-+.0123456789")
)
Loader.add_constructor("!exponent", lambda _, node: float(re.sub("[dD]", "e", node.value)))


def read_config(path: PathLike) -> dict[str, Any]:
    text = read_text(path, "configuration file", MOST_BYTES).replace("\u00a0", " ")
    try:
        values = yaml.load(text.expandtabs(4), Loader)
    except (yaml.YAMLError, ValueError) as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", None)
        place = f", line {mark.line + 1}" if mark else ""
        if isinstance(error, BeyondLimit):
            raise MLIPError(f"{path}{place}: too much for a configuration: {problem}.") from None
        fix = " Indent with spaces only." if re.search(r"(?m)^ *\t", text) else ""
        raise MLIPError(
            f"{path}{place}: not valid YAML: {problem or 'unreadable text'}.{fix}"
        ) from None
    if not isinstance(values, dict | None):
        raise MLIPError(
            f"{path} is not a configuration of keys and values. "
            f"If it holds your data, write data.train={path}."
        )
    return values or {}


def with_overrides(values: Mapping[str, Any], overrides: Sequence[str]) -> dict[str, Any]:
    """Apply arguments such as `model.channels=64`. Values are YAML, or else plain text."""
    merged = with_lower_case_keys(values)
    for override in overrides:
        key, equals, text = override.partition("=")
        if not equals:
            raise MLIPError(
                f"'{override}' is not KEY=VALUE. Only the first argument can be a file."
            )
        *sections, last = key.lower().split(".")
        target = merged
        for section in sections:
            target[section] = with_lower_case_keys(
                require_mapping(target.get(section) or {}, section)
            )
            target = target[section]
        target[last] = text if key.lower() == "output" else parse_value(text)
    return merged


def parse_value(text: str) -> Any:
    """YAML for numbers, flags, null, [lists] and {maps}; a path with '#' or ':' stays as it is."""
    if not re.fullmatch(r"[\w.+-]*|\[.*\]|\{.*\}", text):
        return text
    try:
        value = yaml.load(text, Loader)
    except BeyondLimit as error:
        raise MLIPError(f"The value {text[:20]}… is too much: {error.problem}.") from None
    except (yaml.YAMLError, ValueError):
        return text
    return value if isinstance(value, bool | int | float | list | dict | None) else text
