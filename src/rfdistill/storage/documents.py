"""The limits on YAML and JSON that a user supplies, which could otherwise nest or expand without end."""

from typing import Any

import yaml

from rfdistill.errors import require

MAX_DEPTH = 32
MAX_VALUES = 100_000
_CHARACTERS_IN_A_VALUE = 100  # longer text counts as several values


def check_size(source: object, depth: int, values: int = 0) -> None:
    """Raise `UserError` if the document `source`, with this `depth` and number of `values`, is beyond the limits."""
    require(depth <= MAX_DEPTH, f"{source} nests more than {MAX_DEPTH} levels deep, or refers to itself: flatten it.")
    require(values <= MAX_VALUES, f"{source} expands to more than {MAX_VALUES:,} values: keep only the settings.")


def count_as_values(text: str) -> int:
    """Return how many values one piece of `text` counts as."""
    return 1 + len(text) // _CHARACTERS_IN_A_VALUE


def check_yaml(content: bytes, source: object) -> None:
    """Raise `UserError` if loading the YAML `content`, with its aliases expanded, would go beyond the limits.

    It only parses, and stops at the limit. Text that is no YAML raises `yaml.YAMLError`.
    """
    anchors: dict[str | None, tuple[int, int]] = {}  # the depth and the values of what an alias stands for
    parents: list[tuple[str | None, int, int]] = []  # each open collection's anchor, and the two counts before it
    values = deepest = 0
    for event in yaml.parse(content, yaml.SafeLoader):
        if isinstance(event, yaml.CollectionStartEvent):
            anchors[event.anchor] = MAX_DEPTH, 0  # an alias to it, before it is closed, would nest for ever
            parents.append((event.anchor, deepest, values))
            deepest, values = len(parents), values + 1
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, deepest_before, values_before = parents.pop()
            anchors[anchor] = deepest - len(parents), values - values_before
            deepest = max(deepest, deepest_before)
        elif isinstance(event, yaml.ScalarEvent):
            anchors[event.anchor] = 0, count_as_values(event.value)
            values += count_as_values(event.value)
        elif isinstance(event, yaml.AliasEvent):
            depth, size = anchors.get(event.anchor, (0, 0))
            deepest, values = max(deepest, len(parents) + depth), values + size
        check_size(source, deepest, values)


def check_depth(value: Any, source: object) -> None:
    """Raise `UserError` if the dictionaries and lists in `value` nest beyond the limit."""
    level, depth = [value], 0
    while level := [node for node in level if isinstance(node, dict | list)]:
        check_size(source, depth := depth + 1)
        level = [item for node in level for item in (node.values() if isinstance(node, dict) else node)]
