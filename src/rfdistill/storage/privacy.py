"""Taking the paths of the user's machine out of what is exported. Of each path, only its last name is kept."""

import re
from pathlib import Path

_WORD = r"""(?:[^\s/"'`|<>]|'(?=\w))+"""
# A folder's name may be several words, but punctuation after a word is where a sentence or a list goes on.
_FOLDER = rf"{_WORD}(?:(?<![,;:.]) {_WORD}){{0,5}}(?<![,;:])"
# A path begins where no word, URL, tag or relative path goes on, or after the dot of a dotted key.
_START = r"(?:(?<![\w./<>)\]}*\\])|(?<=[\w)]\.))"
_FOLDERS = re.compile(
    rf"""{_START}(?:~\w*/(?:{_FOLDER}/)*|/(?:{_FOLDER}/)+)(?=[^\s/"'`|,\]}}])"""
    r"""|(?<!\w)[A-Za-z]:\\+(?:[^\\\n"'|]+\\+)+(?=\w)"""  # as on Windows, where a checkpoint may come from
)


def hide_paths(text: str) -> str:
    r"""Return `text` without the folders of each absolute path in it.

    >>> hide_paths("Read /home/me/my photos/train.csv, ~/a.py:f and C:\\Users\\me\\b, at t = i/K, as https://a.b/c/d")
    'Read train.csv, a.py:f and b, at t = i/K, as https://a.b/c/d'
    """
    return _FOLDERS.sub("", text)


def hide_paths_in_file(path: Path) -> None:
    """Rewrite the text file `path` without its absolute paths, if it has any."""
    text = path.read_bytes().decode(errors="surrogateescape")
    if (hidden := hide_paths(text)) != text:
        path.write_bytes(hidden.encode(errors="surrogateescape"))
