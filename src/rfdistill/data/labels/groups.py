"""Finding the column whose equal values, such as an episode's number, must share a split."""

import re
from collections.abc import Mapping, Sequence

from rfdistill.data.labels.columns import LABEL_NAME
from rfdistill.errors import require
from rfdistill.settings.data import GROUP_RULES, DataSettings

_GROUP_NAME = re.compile(
    r"(\w+[./])?(ep|(episode|traj|trajectory|rollout|demo|recording|video|clip|patient)s?)"
    r"[_. -]?(ids?|idx|index|indices|no|num(ber)?)?",
    re.IGNORECASE,
)

Groups = tuple[str, list[str]]  # a column's name, and its value for each example


def is_group_name(name: str, requested: str | None) -> bool:
    """Say whether `name` is the column that the setting data.groups has `requested`, or else is named as an episode."""
    if requested:
        return requested not in GROUP_RULES and name.casefold() == requested.casefold()
    return bool(_GROUP_NAME.fullmatch(name))


def take_group_column(
    columns: Mapping[str, Sequence[str]], settings: DataSettings
) -> tuple[Groups | None, dict[str, Sequence[str]]]:
    """Return the column of groups, or None, and the other `columns`, among which labels may be sought.

    Of several, the coarsest counts, as a patient does before a video. Unless the user has named it, a column whose
    values are all equal or all different says nothing.
    """
    label_column = (settings.label_column or "").casefold()
    counts = {name: len(set(values)) for name, values in columns.items() if is_group_name(name, settings.groups)}
    if not settings.groups:
        counts = {
            name: count
            for name, count in counts.items()
            if 1 < count < len(columns[name]) and name.casefold() != label_column
        }
    others = {
        name: values
        for name, values in columns.items()
        if name not in counts or name.casefold() == label_column or LABEL_NAME.fullmatch(name)
    }
    if not counts:
        return None, others
    name = min(counts, key=counts.__getitem__)
    return (name, list(columns[name])), others


def check_groups(groups: Groups | None, settings: DataSettings) -> None:
    """Raise a UserError if data.groups names a column that was not found, or one with a gap."""
    require(
        groups or settings.groups in (None, *GROUP_RULES),
        f"data.groups={settings.groups} is no array or column with one value for each example: name one, or unset it.",
    )
    require(
        not (groups and settings.groups) or not {"", "nan", "None"} & set(groups[1] if groups else ()),
        f"{settings.groups} is empty for some examples: fill it in, or unset data.groups.",
    )
