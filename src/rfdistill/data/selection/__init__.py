"""Saying which of the columns at a path are the samples, their conditions, and their labels."""

from dataclasses import dataclass, field

from rfdistill.data.containers.arrays import Part
from rfdistill.data.containers.files import DataFile


@dataclass
class Selection:
    """The parts of the `samples`, which messages call `name`, and of their `conditions` by the network's argument.

    `columns` has a text for each row, among which labels, splits and groups are sought, and `class_names` names the
    numbers in some. `other_files` may hold labels, and `used_files` are those of them that were read. `kind` is
    "images" if the samples can be nothing else.
    """

    name: str
    samples: list[Part]
    conditions: dict[str, list[Part]] = field(default_factory=dict)
    columns: dict[str, list[str]] = field(default_factory=dict)
    class_names: dict[str, list[str]] = field(default_factory=dict)
    other_files: list[DataFile] = field(default_factory=list)
    used_files: set[DataFile] = field(default_factory=set)
    has_class_folders: bool = True
    kind: str | None = None
