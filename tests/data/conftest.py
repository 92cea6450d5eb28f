"""The fixtures that the tests of image folders share."""

import pytest
from support.builders import make_data_settings

from rfdistill.data.sources import load_splits
from rfdistill.storage.cache import Cache


@pytest.fixture
def load_folder(tmp_path):
    """Return a function that loads the splits at a path, as `data=folder` does with these data settings."""
    return lambda root, **changes: load_splits(make_data_settings("folder", root, **changes), Cache(tmp_path / "cache"))
