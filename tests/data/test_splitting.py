"""Every split has the data's distribution, and rows that belong together share one."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest
import torch
from numpy.lib.stride_tricks import sliding_window_view
from pyarrow import parquet
from scipy.signal import lfilter
from support.builders import make_data_settings
from support.image_folders import format_table, write_flat_folder

from rfdistill.data.images import ImageSet
from rfdistill.data.in_memory import write_examples
from rfdistill.data.series import measure_reach
from rfdistill.data.sources import SOURCES, load_splits
from rfdistill.errors import UserError
from rfdistill.storage.cache import Cache

RANDOM = np.random.default_rng(0)
VALUES = RANDOM.normal(size=(2000, 4)).astype(np.float32)
PICTURES = RANDOM.integers(0, 256, (600, 8, 8), np.uint8)
EPISODES = np.repeat(np.arange(40), RANDOM.multinomial(1960, np.arange(1, 41) / 820) + 1)


@pytest.fixture
def load(load_folder, tmp_path):
    """Return a function that saves the samples `x` with any other arrays, and loads their splits."""

    def save_and_load(x, arrays={}, **settings):  # noqa: B006
        np.savez(tmp_path / "data.npz", x=x, **arrays)
        return load_folder(tmp_path / "data.npz", **({} if x.dtype == np.uint8 else {"kind": "values"}), **settings)

    return save_and_load


def list_parts(splits):
    return [splits.train, *splits.validation.halves(), splits.test]


def assert_disjoint(collections):
    sets = [set(collection) for collection in collections]
    assert all(sets) and sum(map(len, sets)) == len(set.union(*sets))


def make_series(rows, columns, memory):
    noise = np.random.default_rng(1).normal(size=(rows, columns))
    return lfilter([(1 - memory**2) ** 0.5], [1, -memory], noise, axis=0)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("case", ["values", "with conditions", "one condition", "quantised", "pictures"])
def test_a_common_value_keeps_its_share_in_every_split(load, case, seed):
    x = {"pictures": PICTURES, "quantised": VALUES.round()}.get(case, VALUES).copy()
    x[np.random.default_rng(seed).random(len(x)) < 0.2] = 0
    arrays = {"with conditions": {"c": VALUES}, "one condition": {"c": np.ones_like(VALUES)}}.get(case, {})
    splits = load(x, arrays, conditions={"c": "c"} if arrays else None, split_seed=seed)
    assert sum(splits.sizes.values()) == len(x) and splits.train.groups is None and not splits.is_test_given
    share = (x.reshape(len(x), -1) == 0).all(1).mean()
    for part in (*list_parts(splits), splits.train[:100]):
        stderr = (share * (1 - share) / len(part)) ** 0.5
        assert (part.read()[0].flatten(1) == 0).all(1).float().mean() == pytest.approx(share, abs=3.5 * stderr)


def test_equal_values_in_named_splits_are_all_kept(load_folder, tmp_path):
    np.savez(tmp_path / "a.npz", x_train=VALUES[:900].round(), x_test=VALUES[900:1000].round())
    splits = load_folder(tmp_path / "a.npz", kind="values")
    assert splits.sizes == {"train": 765, "validation": 135, "test": 100} and splits.is_test_given


@pytest.mark.parametrize("x", [PICTURES, VALUES], ids=["pictures", "values"])
def test_many_copies_are_kept_and_share_a_split(load, x):
    splits = load(np.concatenate([x, x[:300], x[:100]]), groups="none")
    assert sum(splits.sizes.values()) == len(x) + 400
    assert_disjoint((row.numpy().tobytes() for row in part.read()[0]) for part in list_parts(splits))


def test_a_few_stray_copies_of_pictures_change_nothing(load):
    assert load(np.concatenate([PICTURES, PICTURES[:3]])).to_record() == load(PICTURES).to_record()


@pytest.mark.parametrize("container", ["npz", "named", "parquet", "pictures", "dataset", "pairs"])
def test_an_episode_stays_in_one_split_and_one_half(load, load_folder, tmp_path, container):
    episodes = EPISODES
    if container == "parquet":
        parquet.write_table(pa.table({"x": VALUES.tolist(), "episode_index": episodes}), tmp_path / "a.parquet")
        splits = load_folder(tmp_path / "a.parquet", kind="values")
    elif container == "pictures":
        splits = load(PICTURES, {"episode": (episodes := np.arange(600) % 30)})
    elif container in ("dataset", "pairs"):
        rows = zip(torch.from_numpy(VALUES), episodes, strict=True)
        items = [{"episode": e, "action": x} if container == "dataset" else (x, {"episode": e}) for x, e in rows]
        splits = load_folder(**write_examples(items, None, tmp_path / "items", [], {}))
    else:
        name = "farm" if container == "named" else "episode"
        splits = load(VALUES, {name: episodes.astype(str)}, groups="farm" if container == "named" else None)
    assert_disjoint(episodes[part.rows] for part in list_parts(splits))
    assert sum(splits.sizes.values()) == len(episodes) and splits.classes is None and "groups of" in splits.rule
    assert len(splits.test) == pytest.approx(0.15 * len(episodes), rel=0.25)
    prefix = splits.train[:50]  # a fair sample, whose `groups` are its episodes
    assert len(set(zip(prefix.groups, episodes[prefix.rows], strict=True))) == len(set(prefix.groups)) > 10


def test_groups_come_from_a_table_of_labels(load_folder, tmp_path):
    root = write_flat_folder(tmp_path / "images")
    rows = "".join(f"{i:04}.png,{i % 3},p{i // 4}\n" for i in range(60))
    (root / "metadata.csv").write_text(f"file_name,label,patient_id\n{rows}")
    splits = load_folder(root)
    assert splits.classes == ["0", "1", "2"]
    assert_disjoint(part.rows // 4 for part in list_parts(splits))
    (root / "metadata.csv").write_text(format_table("{i:04}.png,{y}\n", "file_name,label\n"))
    with pytest.raises(UserError, match=r"data\.groups=patient_id is no array or column"):
        load_folder(root, groups="patient_id")


def test_groups_that_cannot_be_kept_apart_are_refused(load, load_folder, tmp_path):
    with pytest.raises(UserError, match=r"the 3 groups of episode, and that takes 8 .*data\.groups=blocks"):
        load(VALUES, {"episode": EPISODES % 3})
    assert load(VALUES, {"episode": EPISODES % 3}, samples="x", groups="blocks").train.groups is None
    np.savez(tmp_path / "a.npz", x_train=VALUES, x_test=VALUES + 1, farm_train=EPISODES, farm_test=EPISODES)
    with pytest.raises(UserError, match="farm are in several of the splits"):
        load_folder(tmp_path / "a.npz", kind="values", groups="farm")


@pytest.mark.parametrize("memory", [0, 0.998])
@pytest.mark.parametrize(("length", "stride"), [(2, 1), (16, 1), (16, 8), (16, 15), (48, 5)])
def test_no_held_out_window_shares_a_step_with_another_split(load, length, stride, memory):
    steps = sliding_window_view(np.arange(1500 * stride), length)[::stride]
    splits = load(make_series(1500 * stride, 2, memory)[steps].transpose(0, 2, 1))
    assert "blocks" in splits.rule and sum(splits.sizes.values()) > 0.8 * len(steps)
    assert_disjoint(steps[part.rows].ravel() for part in (splits.train, splits.validation, splits.test))
    assert_disjoint(part.groups for part in list_parts(splits))


def test_a_slow_series_is_split_by_time(load):
    splits = load(make_series(2000, 6, 0.998))
    assert splits.train.rows.max() + 50 < splits.validation.rows.min() < splits.test.rows.min() == 1700


def test_frames_and_quantised_sensors_are_a_series():
    frames = (128 + 40 * make_series(600, 64, 0.9)).clip(0, 255).astype(np.uint8).reshape(-1, 1, 8, 8)
    for x in (frames, (2 * make_series(2000, 3, 0.98)).round()):
        assert measure_reach(ImageSet.from_arrays(x, None)) >= 8


@pytest.mark.parametrize("seed", range(10))
def test_sorted_rows_are_no_series(seed):
    random = np.random.default_rng(seed)
    rows, columns, classes = random.integers(500, 4000), random.integers(1, 9), random.integers(2, 21)
    x, labels = random.normal(size=(rows, columns)), np.sort(random.integers(classes, size=rows))
    clusters, levels = 0.1 * x + random.normal(size=(classes, columns))[labels], x.round()
    cases = [x, x[x[:, 0].argsort()], x[x.sum(1).argsort()], clusters, levels[np.lexsort(levels.T[::-1])]]
    assert [measure_reach(ImageSet.from_arrays(case, None)) for case in cases] == [0] * len(cases)
    assert measure_reach(ImageSet.from_arrays(clusters, labels)) == 0


def test_a_class_that_is_held_out_whole_is_named_and_others_stand_in(load):
    labels = np.arange(600) % 2
    labels[load(PICTURES).test.rows[0]] = 7
    splits = load(PICTURES, {"labels": labels})
    assert "No training example is of the class 7" in splits.notes[-1]
    assert splits.train.match_labels(torch.tensor([0, 1, 2, 2])).read()[1][:2].tolist() == [0, 1]


@pytest.mark.parametrize("name", ["folder", "digits"])
def test_stored_splits_outlast_the_rule_and_the_order_of_the_rows(tmp_path, name):
    x, cache, stored = VALUES.round(), Cache(tmp_path / "cache"), tmp_path / "splits.npz"
    settings = make_data_settings(name, tmp_path / "a.npz", kind="values") if name == "folder" else make_data_settings()
    np.savez(tmp_path / "a.npz", x=x, episode=EPISODES)
    first = load_splits(settings, cache)
    stored.write_bytes(first.file_content)

    def read_with_a_later_rule(settings, cache):
        return replace(SOURCES[name](settings, cache), divide=lambda *_: pytest.fail("divided anew"))

    np.savez(tmp_path / "a.npz", x=x[::-1], episode=EPISODES[::-1])
    again = load_splits(settings, cache, read_with_a_later_rule, stored)
    assert again.to_record() == first.to_record() and np.array_equal(again.test.groups, first.test.groups)
    assert load_splits(replace(settings, split_seed=1), cache, stored=stored).test.digest != first.test.digest
    stored.write_bytes(first.file_content[:100])
    with pytest.raises(UserError, match=r"splits\.npz is damaged"):
        load_splits(settings, cache, stored=stored)
