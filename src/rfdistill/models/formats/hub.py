"""Models on the Hugging Face Hub, as local folders of configs and weights."""

import glob
import logging
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from huggingface_hub import HfApi, constants, errors, snapshot_download

from rfdistill.errors import UserError, summarize_error
from rfdistill.models.formats.foreign_lora import LORA_FILE
from rfdistill.settings.teacher import is_hub_name

log = logging.getLogger(__name__)

_WEIGHT_SUFFIXES = (".safetensors", ".bin", ".pt", ".pth", ".ckpt")
_CONFIG_SUFFIXES = (".json", ".yaml", ".yml")
_TIMEOUT_SECONDS = 20


@dataclass(frozen=True)
class Snapshot:
    """The local `folder` that holds a Hub repository's files as they were at the commit `revision`."""

    folder: Path
    revision: str


def resolve_path(path: Path, key: str, check: Callable[[Path], object]) -> tuple[Path, str | None]:
    """Return `path`, or the folder of the repository that it names with its commit, if `check` accepts its configs."""
    if not is_hub_name(str(path)):
        return path, None
    name, _, requested = str(path).partition("@")
    snapshot = download_snapshot(name, key, requested or None, check=check)
    log.info("Taking %s at revision %s.", name, snapshot.revision)
    return snapshot.folder, snapshot.revision


def download_snapshot(
    name: str,
    key: str,
    revision: str | None = None,
    subfolders: Collection[str] | None = None,
    check: Callable[[Path], object] | None = None,
) -> Snapshot:
    """Return the configs and weights of the repository `name`, and download those that are not cached. Never its code.

    `key` is the setting that gave `name`, for error messages. `revision` is a branch, tag or commit. With `subfolders`,
    only those and the files at the top are fetched. If the Hub gives no answer, the cached snapshot is used.
    `check` sees the folder before any weights are in it, and may refuse it.
    """
    try:
        info = HfApi().model_info(name, revision=revision, timeout=_TIMEOUT_SECONDS)
        files = _select_files((file.rfilename for file in info.siblings or ()), subfolders)
        has_weights = any(file.endswith(_WEIGHT_SUFFIXES) for file in files)
        if check and has_weights and (configs := [glob.escape(file) for file in files if file.endswith(".json")]):
            check(Path(snapshot_download(name, revision=revision, allow_patterns=configs)))
        patterns = [glob.escape(file) for file in files]
        folder = Path(snapshot_download(name, revision=revision, allow_patterns=patterns)) if has_weights else None
    except UserError:
        raise
    except Exception as error:  # the errors of its HTTP library, which differs between releases, come through too
        folder = _find_cached_folder(name, revision, subfolders)
        if folder is None:
            raise UserError(f"{key}={name} {_explain_failure(name, revision, error)}") from error
        log.info("Taking %s from the cache, at revision %s, without the Hub.", name, folder.name[:8])
    if folder is None:
        raise UserError(f"{key}={name} holds no weights for PyTorch: name a repository that does.")
    return Snapshot(folder, folder.name)


def _select_files(names: Iterable[str], subfolders: Collection[str] | None) -> list[str]:
    """Return the configs among a repository's files, and in each folder the weights in their best form."""
    paths = [PurePosixPath(name) for name in names]
    if subfolders is not None:
        paths = [path for path in paths if len(path.parts) == 1 or path.parts[0] in subfolders]
    selected = [path for path in paths if path.suffix in _CONFIG_SUFFIXES or path.parts[0].startswith("tokenizer")]
    weights = defaultdict(list)
    for path in paths:
        if LORA_FILE.fullmatch(path.name) and PurePosixPath("model_index.json") in paths:
            selected.append(path)  # so that it is noticed, as in a folder
        elif path.suffix in _WEIGHT_SUFFIXES:
            weights[path.parent].append(path)
    if PurePosixPath("model_index.json") in paths and len(weights) > 1:  # those at the top repeat its components'
        weights.pop(PurePosixPath(), None)
    for files in weights.values():
        files = [file for file in files if file.name.startswith("diffusion_pytorch_model")] or files
        files = [file for file in files if file.suffix == ".safetensors"] or files
        selected += [file for file in files if len(file.suffixes) == 1] or files  # not a variant, such as .fp16
    return [str(path) for path in selected]


def _find_cached_folder(name: str, revision: str | None, subfolders: Collection[str] | None) -> Path | None:
    """Return the cached snapshot of a repository, or None if there is none or its download stopped early."""
    try:
        folder = Path(snapshot_download(name, revision=revision, allow_patterns="config.json", local_files_only=True))
    except (OSError, ValueError):
        return None
    cached = (path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())
    files = [Path(file) for file in _select_files(cached, subfolders)]
    with_weights = {file.parent for file in files if file.suffix in _WEIGHT_SUFFIXES}
    with_config = {file.parent for file in files if file.name == "config.json"}
    return folder if with_weights and with_config <= with_weights else None


def _explain_failure(name: str, revision: str | None, error: Exception) -> str:
    """Return the cause of a failed download and its fix, as the rest of a sentence that starts with the name."""
    log_in = "log in with `hf auth login` or HF_TOKEN"
    status = getattr(getattr(error, "response", None), "status_code", None)
    if isinstance(error, errors.GatedRepoError):
        return f"is a gated repository: ask for access at {constants.ENDPOINT}/{name}, and {log_in}."
    if isinstance(error, errors.RevisionNotFoundError):
        return f"has no revision {revision}: name one of its branches, tags or commits."
    if isinstance(error, errors.RepositoryNotFoundError | errors.HFValidationError) or status == 404:
        return f"is no folder, and no repository on the Hub: correct the name or, if it is private, {log_in}."
    if status in (401, 403):
        return f"is refused by {constants.ENDPOINT} (HTTP {status}): {log_in}, or give a folder with a copy of it."
    if constants.HF_HUB_OFFLINE:
        return (
            "is not cached, and the Hub is set to offline: unset HF_HUB_OFFLINE (and TRANSFORMERS_OFFLINE) for one "
            "run, or give a folder with a copy of it."
        )
    if isinstance(error, OSError) and error.errno and not isinstance(error, ConnectionError | TimeoutError):
        return f"cannot be written to {constants.HF_HUB_CACHE} ({error.strerror}): set HF_HUB_CACHE to another folder."
    return (
        f"is not cached, and {constants.ENDPOINT} cannot be reached ({summarize_error(error)}): "
        "run once with a connection, or give a folder with a copy of it."
    )
