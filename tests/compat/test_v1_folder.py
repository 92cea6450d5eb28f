"""A run of format version 1 reads its image folder by the rules of that release."""

from support.builders import make_data_settings
from support.image_folders import (
    LABELS_CSV,
    write_flat_folder,
    write_split_folders,
)

from rfdistill.compat.v1_folder import read_v1_folder
from rfdistill.data.sources import load_splits
from rfdistill.storage.cache import Cache


def test_a_run_of_format_version_1_reads_its_folder_as_it_did(tmp_path):
    (write_flat_folder(tmp_path / "table") / "metadata.csv").write_text(LABELS_CSV)

    cache = Cache(tmp_path / "cache")

    def read_v1(root):
        return load_splits(make_data_settings("folder", root), cache, read_v1_folder)

    unlabelled = load_splits(make_data_settings("folder", write_flat_folder(tmp_path / "flat")), cache)
    assert read_v1(tmp_path / "table").to_record()["digest"] == unlabelled.to_record()["digest"]
    assert read_v1(write_split_folders(tmp_path / "splits", ("training_set", "dev", "test_set"))).classes[0] == "dev"
