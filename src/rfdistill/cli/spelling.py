"""Rewriting common spellings of a command line into Hydra's grammar, or refusing them with a hint."""

import re
from collections.abc import Sequence
from pathlib import Path

from hydra.core.override_parser.types import Quote, QuotedString

from rfdistill.config.convert import NETWORK_CLASS, PATH_KEYS, spell_out_number
from rfdistill.errors import UserError, require

_PLAIN_FLAGS = (
    "-m",
    "--multirun",
    "-r",
    "--run",
    "-h",
    "--help",
    "--hydra-help",
    "--version",
    "--resolve",
    "-sc",
    "--shell-completion",
)
_VALUE_FLAGS = ("-c", "--cfg", "-p", "--package", "-cp", "--config-path", "-cn", "--config-name", "-cd", "--config-dir")
_INFO_TOPICS = ("all", "config", "defaults", "defaults-tree", "plugins", "searchpath")
# Their values are paths or names, which may hold any character.
_TEXT_KEYS = (
    "out",
    "run",
    "runs",
    "model",
    "samples",
    "teacher.network",
    "teacher.vae",
    f"++{NETWORK_CLASS}",
    "data.labels",
    "data.label_column",
    *PATH_KEYS,
)
_FREE_FORM_KEYS = (
    "teacher.args",
    "args",
    "teacher.pixels",
    "teacher.options",
)  # no config can list the keys under them beforehand
_OFF_WORDS = ("false", "off", "none", "null", "no", "0", "disabled")


def split_flags(arguments: Sequence[str]) -> tuple[list[str], list[str]]:
    """Split a command line into Hydra's flags, with their values, and the `key=value` overrides.

    Hydra's parser wants each kind in one piece. Raise `UserError`, with the likely spelling, for any other word.
    """
    flags: list[str] = []
    overrides: list[str] = []
    words = list(arguments)
    while words:
        word = words.pop(0)
        name, equals, value = word.partition("=")
        following = words[0] if words and "=" not in words[0] and not words[0].startswith("--") else ""
        if word in _PLAIN_FLAGS or (equals and name in (*_VALUE_FLAGS, "--info")):
            flags.append(word)
        elif word in ("-i", "--info"):
            flags += [word, words.pop(0) if following in _INFO_TOPICS else "all"]
        elif word in ("-c", "--cfg"):
            flags += [word, words.pop(0) if following in ("job", "hydra", "all") else "job"]
        elif word in _VALUE_FLAGS:
            require(words, f"{word} needs a value after it.")
            flags += [word, words.pop(0)]
        elif word == "--":
            continue
        elif word[:1] in ("-", "–", "—"):
            key = name.lstrip("-–—").replace("-", "_")
            key, default = (key[3:], "false") if key.startswith("no_") else (key, "true")
            raise UserError(f"Settings take no dashes: write {key}={value or following or default}, not {word}.")
        elif not equals and not word.startswith("~"):
            if words[:1] == ["="]:
                intended = "".join(words[:2]).lstrip("=")
            else:
                intended = following or "".join(words[:1]).partition("=")[2]
            hint = f"{word.rstrip(':')}={intended}" if intended and "," not in word else "key=value"
            raise UserError(f"Cannot read {word!r}: write {hint}, with no spaces, and a list as key=[a,b].")
        else:
            require(value or not equals, f"{word} has no value: write {name}=VALUE, with no spaces.")
            if value.count("[") > value.count("]") and value[0] == "[":  # the shell has cut a list at its spaces
                while words and word.count("[") > word.count("]"):
                    word += " " + words.pop(0)
            overrides.append(word)
    return flags, overrides


def normalize_override(command: str, override: str, is_sweep: bool) -> str:
    """Rewrite one `key=value` override as Hydra needs it: paths quoted, `10k` as 10000, `logger=off` as `none`.

    In a sweep, a comma separates several paths, unless the whole value is a path that exists.
    """
    key, equals, value = override.partition("=")
    if key in ("logger", "~logger") and (not equals or value.lower() in _OFF_WORDS):
        return "logger=none"
    if key == "family" and value.lower() in _OFF_WORDS:
        return "family=null"
    if key == "network" and command == "sample":  # Hydra would take it for the config group of that name
        key = f"++{NETWORK_CLASS}"
    if key == "eval" and command == "evaluate":  # which has no such group, since the run's own settings stand
        require(value == "published", f"evaluate takes no eval={value}: set its keys one by one, or eval=published.")
        return "+last@eval=published"
    if not equals or value[0] in "'\"" or "${" in value:
        return key + equals + value
    if key.endswith("._target_") and not key.startswith(("+", "hydra")):
        key = f"++{key}"
    is_text = (
        key in _TEXT_KEYS
        or (key.endswith("._target_") and ".py:" in value)
        or (key in ("teacher.call", "call") and ".py:" in value)
    )
    if key in ("hydra.run.dir", "hydra.sweep.dir") or (is_text and value != "null"):
        # Hydra's grammar rejects accents, brackets and the = in a sweep's own folder names, unless quoted.
        choices = value.split(",") if is_sweep and not _path_exists(value) else [value]
        return f"{key}={','.join(map(_quote, choices))}"
    if key == "data.classes" and value != "null":
        names = value.removeprefix("[").removesuffix("]")
        if names == value and "," not in value:
            return f"{key}={_quote(value)}"
        if not re.search(r"""(^|,)\s*['"]""", names):
            return f"{key}=[{','.join(_quote(name.strip()) for name in names.split(','))}]"
    if re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+", value) and ",0" in value:
        raise UserError(f"{override} would be a sweep over several values: write {key}={value.replace(',', '')}.")
    if not key.startswith(("hydra", "name", "logger", "teacher.args")):
        value = spell_out_number(value)
    if key == "teacher.call":
        value = value.replace("=", ":")
    if key.startswith(_FREE_FORM_KEYS) or (command == "sample" and key.startswith("teacher.")):
        key = f"++{key}"  # Hydra's "add or override"
    return f"{key}={value.replace('−', '-')}"


def _quote(text: str) -> str:
    """Return `text` quoted and escaped, so that Hydra reads it as one literal string."""
    return QuotedString(text, Quote.single).with_quotes()


def _path_exists(path: str) -> bool:
    try:
        return Path(path).exists()
    except OSError:  # too long to be one path
        return False
