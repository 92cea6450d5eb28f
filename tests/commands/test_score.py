"""`rfdistill score` takes unclamped samples, and statistics in place of real images."""

import re

import numpy as np
import pytest
import torch
from scipy.linalg import sqrtm
from support.builders import DIGIT_IMAGES, make_data_settings
from support.commands import capture_error, read_results_json, run_cli

from rfdistill.data.containers.files import ReadState
from rfdistill.data.containers.statistics import read_statistics
from rfdistill.data.images import ImageSet
from rfdistill.data.sources import load_splits
from rfdistill.errors import UserError
from rfdistill.evaluation import against_statistics, extractors
from rfdistill.storage.cache import Cache

QUIET = ["trainer.precision=32", "logger=none"]
PIXELS = np.round(255 * DIGIT_IMAGES.numpy()).astype(np.uint8)
SAMPLES, REAL = PIXELS[:200], PIXELS[200:500]
PROJECTION = np.random.default_rng(0).random((64, 6)) / 255


def embed(pixels):
    return np.asarray(pixels).reshape(len(pixels), -1) @ PROJECTION


MU, SIGMA = embed(REAL).mean(0), np.cov(embed(REAL).T)


def compute_fd(features):
    covariance = np.cov(features.T)
    return np.square(features.mean(0) - MU).sum() + np.trace(covariance + SIGMA - 2 * sqrtm(covariance @ SIGMA).real)


@pytest.fixture(autouse=True)
def small_setting(monkeypatch, tmp_path):
    """Work in a folder with samples and statistics, where every pretrained extractor is one fixed projection."""

    def load(name, options):
        def network(pixels):
            return torch.from_numpy(embed(pixels))

        return extractors.FeatureExtractor(name, "projection", network, options.device, is_fid=name == "inception")

    monkeypatch.setattr(extractors, "load_pretrained_extractor", load)
    monkeypatch.setattr(against_statistics, "INCEPTION_DIMENSIONS", len(MU))
    monkeypatch.chdir(tmp_path)
    np.save("samples.npy", SAMPLES)
    np.savez("statistics.npz", mu=MU, sigma=SIGMA)


@pytest.fixture
def without_page(monkeypatch):
    """Skip drawing the report, which takes most of a small run's time."""
    monkeypatch.setattr("rfdistill.report.score_page.write_score_page", lambda *_: None)


def score(tmp_path, *overrides, samples="samples.npy"):
    run_cli("score", f"samples={samples}", *overrides, *QUIET, "out=runs/scored")
    return read_results_json(tmp_path / "runs/scored")


def refuse(capsys, *overrides, samples="samples.npy"):
    return capture_error(capsys, "score", f"samples={samples}", *overrides, *QUIET, "out=runs/scored")


def test_the_advice_on_an_unknown_range_leaves_the_real_images_alone(tmp_path, capsys, without_page):
    np.save("wide.npy", SAMPLES / 255 * 6 - 3)
    data = ["data=digits", "eval.features=dinov2", "eval.kid_subsets=1"]
    assert " range=[-1,1]" in refuse(capsys, *data, samples="wide.npy")
    results = score(tmp_path, *data, "range=[-3,3]", samples="wide.npy")
    assert results["protocol"]["samples"]["digest"] == ImageSet.from_arrays(SAMPLES, None).digest


def test_unclamped_samples_against_statistics_give_fd_and_nothing_that_needs_images(tmp_path, capsys):
    values = SAMPLES / 127.5 - 1 + 0.1 * np.random.default_rng(1).standard_normal(SAMPLES.shape)
    np.save("unclamped.npy", values)
    results = score(tmp_path, "data.root=statistics.npz", samples="unclamped.npy")
    (row,), features = results["rows"], embed(np.round(127.5 * (values.clip(-1, 1) + 1)))
    assert row["fd"] == pytest.approx(compute_fd(features), rel=1e-4)
    left_one_out = [compute_fd(np.delete(features, index, 0)) for index in range(len(features))]
    assert row["fd_stderr"] == pytest.approx(np.std(left_one_out) * np.sqrt(len(features) - 1), rel=0.1)
    assert [row[key] for key in ("kid", "precision", "recall", "fd_floor", "fd_total_stderr")] == [None] * 5
    assert (row["features"], row["is_fid"], row["against"], results["floors"]) == ("inception", True, "statistics", [])
    stderr = capsys.readouterr().err
    assert "KID, precision, recall and the floor need real images" in stderr
    share = re.search(r"read as range=\[-1,1\], and the ([\d.]+)% .* are clipped", stderr)[1]
    assert float(share) == pytest.approx(100 * np.mean(np.abs(values) > 1), abs=0.3)

    run_cli("report", "runs=runs")
    table = (tmp_path / "runs/table.md").read_text()
    assert "200 samples against the statistics in statistics.npz" in table and "| – | – | – |" in table


def test_a_file_with_statistics_and_images_gives_either(tmp_path, without_page):
    # No features that come out of a ReLU have this mean.
    np.savez("adm.npz", REAL[:60].transpose(0, 2, 3, 1), mu=-MU, sigma=SIGMA, mu_s=MU[:3], sigma_s=SIGMA[:3, :3])
    results = score(tmp_path, "data.root=adm.npz")
    (row,) = results["rows"]
    assert row["fd"] == pytest.approx(compute_fd(-embed(SAMPLES)), rel=1e-4)
    assert not row["is_fid"] and "no FID" in results["warnings"][-1]
    advice = re.search(r"data=folder \S+", results["warnings"][0])[0].split()
    run_cli("score", "samples=samples.npy", "data.root=adm.npz", *advice, *QUIET, "out=images")
    assert read_results_json(tmp_path / "images")["rows"][0]["precision"] > 0


def test_statistics_of_other_features_are_refused(tmp_path, capsys):
    np.savez("other.npz", mu=MU[:4], sigma=SIGMA[:4, :4])
    error = refuse(capsys, "data=folder", "data.root=other.npz", "eval.features=dinov2")
    assert "of 4 features, and dinov2 gives 6" in error and not (tmp_path / "runs/scored/run.json").exists()


@pytest.mark.parametrize(
    ("sigma", "features", "message"),
    [
        (SIGMA, ["classifier"], "trained on the real images"),
        (SIGMA, ["inception", "dinov2"], "one kind of features"),
        (SIGMA.diagonal(), None, r"covariance \[D, D\]"),
        (np.triu(SIGMA), None, "is no covariance"),
        (SIGMA * np.nan, None, "NaN"),
    ],
)
def test_statistics_that_cannot_be_used_are_refused(tmp_path, sigma, features, message):
    np.savez("other.npz", mu=MU, sigma=sigma)
    with pytest.raises(UserError, match=message):
        statistics = read_statistics(tmp_path / "other.npz", ReadState(max_pixels=1, max_bytes=1000))
        against_statistics.choose_features(statistics, features)


@pytest.mark.parametrize("data", ["digits", "cifar10", "folder"])
def test_statistics_are_named_as_such_where_images_are_needed(tmp_path, data):
    with pytest.raises(UserError, match=r"holds statistics of features \(mu and sigma\), and no images"):
        load_splits(make_data_settings(data, "statistics.npz"), Cache(tmp_path))
