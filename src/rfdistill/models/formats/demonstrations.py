"""A policy's demonstrations as examples: frames are encoded once, and cut into its windows within each episode."""

import hashlib
import logging
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from rfdistill.data.containers.files import ReadState, digest_path, list_files
from rfdistill.data.containers.named import NamedArrays, list_splits
from rfdistill.data.examples import Examples
from rfdistill.data.images import ImageSet, format_shape
from rfdistill.data.labels.groups import is_group_name
from rfdistill.data.splitting import divide_examples
from rfdistill.data.storing import join_numbers
from rfdistill.errors import UserError, require, summarize_error
from rfdistill.models.formats.policy import ACTION, CONDITION, PolicyAdapter
from rfdistill.runtime import ranks
from rfdistill.settings.data import DataSettings
from rfdistill.storage.cache import Cache
from rfdistill.storage.formats import file_digest, json_digest, read_json, weights_digest

log = logging.getLogger(__name__)

_FRAMES_AT_ONCE = 64


def read_demonstrations(adapter: PolicyAdapter, device: torch.device, settings: DataSettings, cache: Cache) -> Examples:
    """Read the frames in `data.root`, arrays or a LeRobot data set, and return an example for each."""
    require(
        settings.name == "folder" and settings.root and not settings.conditions,
        "A policy finds its observations by their own names: give data=folder data.root=PATH, and no data.conditions.",
    )
    root, processors = Path(str(settings.root)).expanduser(), adapter.processors
    info = read_json(root / "meta/info.json") if (root / "meta/info.json").is_file() else {}
    pictures = {name for name, form in info.get("features", {}).items() if form["dtype"] in ("video", "image")}
    action, state = settings.samples or ACTION, ReadState.from_settings(settings)
    with ExitStack() as opened:
        named = NamedArrays.open(root, list_files(root / "data" if info else root, bool, state, opened), state)
        wanted = [name for name in (action, *processors.frame_shapes) if name not in pictures]
        arrays = {name: join_numbers(name, named.join(named.find(name)), state).read_all() for name in wanted}
        first, column = named.find(action)[0], next((n for n in named.parts if is_group_name(n, settings.groups)), None)
        numbers = named.read_column(column) if column else named.list_episodes(first)
        require(numbers, f"{root} does not say where its episodes end: add episode_index, or name it in data.groups.")
        files = sorted(map(digest_path, {part.file.path for found in named.parts.values() for part in found}))
    for name, rows in arrays.items():
        require(
            len(rows) == len(numbers or ()), f"{name} in {root} has other rows than its episodes: give one a frame."
        )
    episodes = [
        (split or "train", number) for split, number in zip(list_splits(named.parts[first]), numbers or (), strict=True)
    ]
    require(
        arrays[action].shape[1:] == (shape := tuple(adapter.config.action_feature.shape)),
        f"{action} has rows of {format_shape(arrays[action].shape[1:])}, and an action is {format_shape(shape)}: give "
        "one row for each frame, from which the windows are cut.",
    )

    def encode(folder: Path) -> None:
        """Run the observation encoder on every frame, and save the features in the cache entry `folder`."""
        log.info("Encoding the observations of %d frames", len(episodes))
        needed, features = pictures & set(processors.frame_shapes), []
        read_pictures = _open_pictures(root) if needed else None
        processors.policy.to(device)
        for start in range(0, len(episodes), _FRAMES_AT_ONCE):
            rows = range(start, min(start + _FRAMES_AT_ONCE, len(episodes)))
            frames = {name: torch.tensor(values[rows]) for name, values in arrays.items()}
            items = [read_pictures(row) for row in rows] if read_pictures else []
            frames |= {name: torch.stack([item[name] for item in items]) for name in needed}
            features.append(processors.encode_frames(frames))
        processors.policy.cpu()
        np.save(folder / "features.npy", torch.cat(features).numpy())

    files += [file_digest(path) for path in sorted(root.glob("videos/**/*.mp4"))] if pictures else []
    encoder = [
        weights_digest(adapter.weights),
        *(hashlib.sha256(b).hexdigest() for _, b in sorted(adapter.files.items())),
    ]
    key = {"frames": json_digest(files), "encoder": json_digest(encoder)}
    features = np.load(ranks.run_on_rank_zero(lambda: cache.get_or_build("observations", key, encode)) / "features.npy")

    seen, made = (
        cut_windows(episodes, offsets)
        for offsets in (adapter.config.observation_delta_indices, adapter.config.action_delta_indices)
    )
    actions = processors.normalise(torch.tensor(arrays[action])).numpy()[made]
    examples = replace(
        ImageSet.from_arrays(actions, None), conditions={CONDITION: features[seen].reshape(len(seen), -1)}
    )
    splits, names = map(list, zip(*episodes, strict=True))
    return Examples(
        examples,
        classes=None,
        source=f"{len(examples):,} frames in {root}, each with {seen.shape[1]} frames seen and {made.shape[1]} actions",
        divide=divide_examples,
        hashes=np.array(
            [hashlib.sha256(b"%d" % row + rows.tobytes()).hexdigest() for row, rows in enumerate(arrays[action])], "S32"
        ),
        named_splits=np.array(splits),
        groups=(column or "episode", names),
        depth="floats",
    )


def cut_windows(episodes: list[tuple[str, str]], offsets: list[int]) -> np.ndarray:
    """Return the rows `[N, len(offsets)]` around each frame. Past an episode's end, its outermost frame is repeated.

    >>> cut_windows([("train", "a")] * 2 + [("train", "b")], [-1, 0, 1]).tolist()
    [[0, 0, 1], [0, 1, 1], [2, 2, 2]]
    """
    runs = np.cumsum([row == 0 or episodes[row] != episodes[row - 1] for row in range(len(episodes))])
    require(
        runs[-1] == len(set(episodes)),
        "The frames of an episode do not follow each other: save them in order, and give each episode its own number.",
    )
    first, end = (np.searchsorted(runs, runs, side)[:, None] for side in ("left", "right"))
    return (np.arange(len(runs))[:, None] + offsets).clip(first, end - 1)


def _open_pictures(root: Path) -> Callable[[int], dict[str, Tensor]]:
    """Return a function from a frame's row to its item in the LeRobot data set `root`, with decoded pictures."""
    from lerobot.datasets.lerobot_dataset import LeRobotDataset

    try:
        return LeRobotDataset(root.name, root, video_backend="pyav").__getitem__
    except Exception as error:  # it raises many kinds
        raise UserError(f"LeRobot cannot open {root} ({summarize_error(error)}): give the whole data set.") from error
