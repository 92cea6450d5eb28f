"""Recognising the names that people give their splits, in the names of folders, files and columns."""

import re

SPLITS = ("train", "validation", "test")
UNUSED = "unused"  # marks images to predict on, or without labels, which are left out

_SPLIT_PATTERNS = {
    "train": r"train(ing)?|trn",
    "validation": r"val(id(ation|ate)?)?|dev(el(opment)?)?|eval(uation)?",
    "test": r"test(ing)?|tst|hold ?out|held ?out",
    UNUSED: r"pred(ict(ions?)?)?|single prediction|unlabell?ed|inference",
}
_FILLER = r"(data ?sets?|sets?|data|images?|imgs?|split|files?|seg|dir|folder|\d+)"


def _to_words(name: str) -> list[str]:
    """Return the lower-case words and the numbers in a name: `TestData_2` gives test, data and 2."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return re.findall(r"[a-z]+|\d+", spaced.lower())


def parse_split_name(name: str) -> str | None:
    """Return the split that a whole name means, or None: `Training_Set` names one, but `train station` does not.

    >>> [parse_split_name(name) for name in ("seg_train", "val2017", "TestData", "dev", "test tube")]
    ['train', 'validation', 'test', 'validation', None]
    """
    if len(name) >= 40:
        return None
    words = " ".join(_to_words(name))
    for split, pattern in _SPLIT_PATTERNS.items():
        if re.fullmatch(rf"({_FILLER} ?)*({pattern})( ?{_FILLER})*", words):
            return split
    return None


def find_split_in_name(name: str) -> str | None:
    """Return the split among a name's words, as in `cifar_train-00000-of-00002`, or None unless there is just one."""
    splits = {split for split in map(parse_split_name, _to_words(name)) if split in SPLITS}
    return splits.pop() if len(splits) == 1 else None


def remove_split(key: str) -> tuple[str, str | None]:
    """Return an array's name without the word for its split, and that split or None.

    >>> [remove_split(key) for key in ("low_res_train", "val/x", "test")]
    [('low_res', 'train'), ('x', 'validation'), ('test', None)]
    """
    for pattern in (r"(?P<name>.+)[_./ -](?P<split>[^_./ -]+)", r"(?P<split>[^_./ -]+)[_./ -](?P<name>.+)"):
        if (match := re.fullmatch(pattern, key)) and (split := parse_split_name(match["split"])) in SPLITS:
            return match["name"], split
    return key, None
