import csv
import json
import os
import shutil

import pytest
from PIL import Image
from support.commands import refusal, results, rfdistill

from rfdistill.report.tables import Table, format_number, to_csv

ODD_NAME = "=1+1 <img src=x onerror=alert(1)> 50%_é"


@pytest.fixture
def sweep(finished, tmp_path):
    """Results as a sweep leaves them: two seeds, another scale, another protocol, a twin, and one unfinished."""

    def add(name, fd=None, **settings):
        saved = results(finished)
        saved["protocol"]["settings"] |= settings
        for row in saved["rows"]:
            row |= {"scale": saved["protocol"]["settings"]["scale"], "fd": fd or row["fd"]}
        (tmp_path / name).mkdir()
        shutil.copy(finished / "run.json", tmp_path / name)
        (tmp_path / name / "results.json").write_text(json.dumps(saved))

    add("a", fd=10.0), add("b", fd=14.0, seed=1), add("c", scale=0.5, **{"student.scale": 0.5})
    add(ODD_NAME, fd=99.0, **{"teacher.steps": 7}), add("twin", fd=10.0), add("stopped", seed=2)
    (tmp_path / "stopped/results.json").unlink()
    rfdistill("report", f"runs={tmp_path}")
    return tmp_path


def test_a_sweep_pools_seeds_and_nothing_else(sweep):
    with (sweep / "table.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if (row["method"], row["nfe"], row["scale"]) == ("sd", "4", "0.35")]
    assert sorted((row["seeds"], row["fd"], row["fd_sd"][:4]) for row in rows) == [
        ("1", "99.0", ""),
        ("2", "12.0", "2.82"),
    ]
    page = (sweep / "report.html").read_text()
    assert "stopped is unfinished" in page and "teacher.steps differ" in page and "twin repeats a" in page
    assert "12.0 ± 2.8" in (sweep / "table.md").read_text() and r"12.0 $\pm$ 2.8" in (sweep / "table.tex").read_text()


@pytest.mark.parametrize(("key", "values"), [("teacher.steps", [150, 600, 2400]), ("teacher.lr", [0.0025, 0.01, 0.1])])
def test_protocols_come_in_the_order_of_their_values(finished, tmp_path, key, values):
    for value in values:
        saved, folder = results(finished), tmp_path / f"{key}={value}"
        saved["protocol"]["settings"][key] = value
        folder.mkdir()
        shutil.copy(finished / "run.json", folder)
        (folder / "results.json").write_text(json.dumps(saved))
    rfdistill("report", f"runs={tmp_path}")
    with (tmp_path / "rows.csv").open() as file:
        runs = list(dict.fromkeys(row["run"] for row in csv.DictReader(file)))
    assert runs == [f"{key}={value}" for value in values]


@pytest.mark.slow
def test_tables_from_two_classifiers_say_which_is_which(sweep):
    saved = results(sweep / "c")
    for row in saved["rows"]:
        row["features_digest"] = "0123456789abcdef"
    (sweep / "c/results.json").write_text(json.dumps(saved))
    assert "(weights" not in (sweep / "table.md").read_text()
    rfdistill("report", f"runs={sweep}")
    titles = [line for line in (sweep / "table.md").read_text().splitlines() if "Euler steps" in line]
    assert len(set(titles)) == len(titles) == 6 and sum("(weights 01234567)" in title for title in titles) == 2


def test_a_runs_own_page_is_not_replaced(run_copy, capsys):
    assert "is one run" in refusal(capsys, "report", f"runs={run_copy}")


def test_text_stays_text():
    assert next(csv.DictReader(to_csv([{"run": ODD_NAME, "xi": -2.0}]).splitlines())) == {
        "run": f"'{ODD_NAME}",
        "xi": "-2.0",
    }
    table = Table("t", ["a"], [[r"50% a_b \input{x} | <b>"]])
    assert r"50\% a\_b \textbackslash{}input\{x\}" in table.to_latex()
    assert r"\| \<b\>" in table.to_markdown()


@pytest.mark.parametrize(
    ("value", "spread", "text"),
    [(None, None, "–"), (725.3, 4.2, "725 ± 4"), (-2.857, 0.004, "-2.857 ± 0.004"), (0.2134, None, "0.213")],
)
def test_numbers(value, spread, text):
    assert format_number(value, spread) == text


@pytest.fixture(scope="module")
def browser():
    from selenium import webdriver

    chromium, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (chromium and driver):
        pytest.skip("needs chromium and chromedriver on PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
    for flag in [*flags.split(), "disable-sync", "window-size=1280,800", *["no-sandbox"] * (os.geteuid() == 0)]:
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as session:
        yield session


def open_page(browser, folder, tmp_path):
    """From another folder, where it has nothing but itself."""
    browser.get(shutil.copy(folder / "report.html", tmp_path / "alone.html").as_uri())
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0
    assert browser.execute_script("return document.documentElement.scrollWidth <= window.innerWidth")
    assert all(image.get_property("naturalWidth") > 500 for image in browser.find_elements("tag name", "img"))
    browser.save_screenshot(tmp_path / "page.png")
    assert len(Image.open(tmp_path / "page.png").convert("L").getcolors()) > 50
    return browser.find_element("id", "verdict").text


def test_a_runs_page_in_a_browser(browser, finished, tmp_path):
    verdict = open_page(browser, finished, tmp_path)
    assert "lowered Feature-FD" in verdict and "beyond noise" in verdict and "8 network calls" in verdict
    assert browser.find_element("id", "classes").text.split() == list("0123456789")
    figures = [figure.get_attribute("id") for figure in browser.find_elements("tag name", "figure")]
    assert figures == ["samples", "risk_over_xi", "over_time", "fd_over_cost"]
    assert all((finished / f"figures/{name}.pdf").read_bytes().startswith(b"%PDF") for name in figures)


def test_a_sweeps_page_in_a_browser(browser, sweep, tmp_path):
    assert "Of 4 finished runs" in open_page(browser, sweep, tmp_path)
    assert ODD_NAME in browser.find_element("tag name", "body").text
