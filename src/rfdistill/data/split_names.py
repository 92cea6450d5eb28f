"""The names that people give their splits."""

import re

SPLITS = ("train", "validation", "test")
UNUSED = "unused"  # images to predict on, or without labels, which are no split of ours

_WORDS = {
    "train": r"train(ing)?|trn",
    "validation": r"val(id(ation|ate)?)?|dev(el(opment)?)?|eval(uation)?",
    "test": r"test(ing)?|tst|hold ?out|held ?out",
    UNUSED: r"pred(ict(ions?)?)?|single prediction|unlabell?ed|inference",
}
_FILLER = r"(data ?sets?|sets?|data|images?|imgs?|split|files?|seg|dir|folder|\d+)"


def _words(name: str) -> str:
    return " ".join(re.findall(r"[a-z]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))


def parse_split_name(name: str) -> str | None:
    """The split that a name means and nothing else: `Training_Set`, but not `train station`.

    >>> [parse_split_name(name) for name in ("seg_train", "val2017", "TestData", "dev", "test tube")]
    ['train', 'validation', 'test', 'validation', None]
    """
    fitting = (
        s for s, words in _WORDS.items() if re.fullmatch(rf"({_FILLER} ?)*({words})( ?{_FILLER})*", _words(name))
    )
    return next(fitting, None) if len(name) < 40 else None


def find_split_in_name(name: str) -> str | None:
    """The one split that is among a name's words, as in `cifar_train-00000-of-00002`."""
    found = {split for split in map(parse_split_name, _words(name).split()) if split in SPLITS}
    return found.pop() if len(found) == 1 else None
