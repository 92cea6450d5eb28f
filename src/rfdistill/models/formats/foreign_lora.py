"""Recognising a LoRA that another tool has left in a model's weights or beside them, which would go unused."""

import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from safetensors import SafetensorError, safe_open

from rfdistill.errors import UserError

# The keys of peft, diffusers, kohya and LyCORIS, and the names of their files.
_LORA_KEY = re.compile(r"(?<![a-z])(lora[._](a|b|up|down|linear_layer)|lokr_w1|hada_w1_a)(?![a-z])", re.IGNORECASE)
LORA_FILE = re.compile(r"(.*(?<![a-z])loras?(?![a-z]).*|adapter_model)\.(safetensors|bin|pt|pth|ckpt)", re.IGNORECASE)
MERGE_ADVICE = (
    "load it with your own code, merge it (peft's merge_and_unload(), or diffusers' fuse_lora() and "
    "unload_lora_weights()), and give the model that you then save"
)


def refuse_lora_keys(keys: Iterable[str], source: object, network_keys: Iterable[str] = ()) -> None:
    """Raise `UserError` if the `keys` in `source` are partly a LoRA's, unless the network has such layers itself."""
    key = next(filter(_LORA_KEY.search, sorted(keys)), None)
    if key and not any(map(_LORA_KEY.search, network_keys)):
        raise UserError(f"{source} holds a LoRA that is not merged into the weights, as in {key}: {MERGE_ADVICE}.")


def find_lora_file(files: Iterable[Path]) -> Path | None:
    """Return the first of `files` that holds a LoRA, by its name or, for safetensors, by its keys."""
    for file in sorted(files):
        if file.suffix == ".safetensors":
            with suppress(SafetensorError, OSError), safe_open(file, "pt") as opened:
                if any(map(_LORA_KEY.search, opened.keys())):
                    return file
        elif LORA_FILE.fullmatch(file.name):
            return file
    return None
