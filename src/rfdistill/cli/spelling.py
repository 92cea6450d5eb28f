"""The ordinary ways to type a command line, made into the one that Hydra reads, or answered with a hint."""

import re
from collections.abc import Sequence
from pathlib import Path

from hydra.core.override_parser.types import Quote, QuotedString

from rfdistill.config.convert import NETWORK_CLASS, PATH_KEYS
from rfdistill.errors import UserError, require

_SWITCHES = (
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
_VALUED = ("-c", "--cfg", "-p", "--package", "-cp", "--config-path", "-cn", "--config-name", "-cd", "--config-dir")
_INFO = ("all", "config", "defaults", "defaults-tree", "plugins", "searchpath")
_TEXT = (
    *("out", "run", "runs", "model", "samples", "teacher.network", "teacher.vae", f"++{NETWORK_CLASS}"),
    *("data.labels", "data.label_column", *PATH_KEYS),
)
_OPEN = ("teacher.args", "args", "teacher.pixels")  # no config can list their keys beforehand
_OFF = ("false", "off", "none", "null", "no", "0", "disabled")


def split_flags(arguments: Sequence[str]) -> tuple[list[str], list[str]]:
    """Hydra's flags with their values, and the overrides. Its parser wants each kind in one piece."""
    flags: list[str] = []
    overrides: list[str] = []
    words = list(arguments)
    while words:
        word = words.pop(0)
        name, equals, value = word.partition("=")
        following = words[0] if words and "=" not in words[0] and not words[0].startswith("--") else ""
        if word in _SWITCHES or (equals and name in (*_VALUED, "--info")):
            flags.append(word)
        elif word in ("-i", "--info"):
            flags += [word, words.pop(0) if following in _INFO else "all"]
        elif word in ("-c", "--cfg"):
            flags += [word, words.pop(0) if following in ("job", "hydra", "all") else "job"]
        elif word in _VALUED:
            require(words, f"{word} needs a value after it.")
            flags += [word, words.pop(0)]
        elif word == "--":
            continue
        elif word[:1] in ("-", "–", "—"):
            key = name.lstrip("-–—").replace("-", "_")
            key, default = (key[3:], "false") if key.startswith("no_") else (key, "true")
            raise UserError(f"Settings take no dashes: write {key}={value or following or default}, not {word}.")
        elif not equals and not word.startswith("~"):
            meant = (
                "".join(words[:2]).lstrip("=")
                if words[:1] == ["="]
                else following or "".join(words[:1]).partition("=")[2]
            )
            hint = f"{word.rstrip(':')}={meant}" if meant and "," not in word else "key=value"
            raise UserError(f"Cannot read {word!r}: write {hint}, with no spaces, and a list as key=[a,b].")
        else:
            require(value or not equals, f"{word} has no value: write {name}=VALUE, with no spaces.")
            if value.count("[") > value.count("]") and value[0] == "[":  # the shell has cut a list at its spaces
                while words and word.count("[") > word.count("]"):
                    word += " " + words.pop(0)
            overrides.append(word)
    return flags, overrides


def normalize_override(command: str, override: str, sweeping: bool) -> str:
    key, equals, value = override.partition("=")
    if key in ("logger", "~logger") and (not equals or value.lower() in _OFF):
        return "logger=none"
    if key == "family" and value.lower() in _OFF:
        return "family=null"
    if key == "network" and command == "sample":  # Hydra would take it for the config group of that name
        key = f"++{NETWORK_CLASS}"
    if key == "eval" and command == "evaluate":  # which has no such group, since the run's own settings stand
        require(value == "published", f"evaluate takes no eval={value}: set its keys one by one, or eval=published.")
        return "+last@eval=published"
    if not equals or value[0] in "'\"" or "${" in value:
        return key + equals + value
    if key in ("hydra.run.dir", "hydra.sweep.dir") or (key in _TEXT and value != "null"):
        # Hydra's grammar rejects accents, brackets and the = in a sweep's own folder names, unless quoted.
        return f"{key}={','.join(map(_quoted, value.split(',') if sweeping and not _exists(value) else [value]))}"
    if key == "data.classes" and value != "null":
        names = value.removeprefix("[").removesuffix("]")
        if names == value and "," not in value:
            return f"{key}={_quoted(value)}"
        if not re.search(r"""(^|,)\s*['"]""", names):
            return f"{key}=[{','.join(_quoted(name.strip()) for name in names.split(','))}]"
    if re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+", value) and ",0" in value:
        raise UserError(f"{override} would be a sweep over several values: write {key}={value.replace(',', '')}.")
    scaled = re.fullmatch(r"(\d+(?:\.\d+)?)([kKM])", value)
    if scaled and not key.startswith(("hydra", "name", "logger", "teacher.args")):
        value = str(round(float(scaled[1]) * (10**6 if scaled[2] == "M" else 10**3)))
    if key == "teacher.call":
        value = value.replace("=", ":")
    return f"{'++' * key.startswith(_OPEN)}{key}={value.replace('−', '-')}"


def _quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def _exists(path: str) -> bool:
    try:
        return Path(path).exists()
    except OSError:  # too long to be one path
        return False
