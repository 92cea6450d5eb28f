"""`report` pools the right runs, escapes their names, and writes pages that render on their own."""

import csv
import json
import os
import shutil

import pytest
from PIL import Image
from support.commands import capture_error, read_results_json, run_cli

from rfdistill.report.tables import Table, format_number, to_csv

NAME_WITH_MARKUP = "=1+1 <img src=x onerror=alert(1)> 50%_é"


@pytest.fixture(scope="module")
def sweep(build_once, finished_run):
    """Return a reported sweep: two seeds, another scale, another protocol, a duplicate and an unfinished run."""

    def build(folder):
        def add_run(name, fd=None, **settings):
            saved = read_results_json(finished_run)
            saved["protocol"]["settings"] |= settings
            for row in saved["rows"]:
                row |= {"scale": saved["protocol"]["settings"]["scale"], "fd": fd or row["fd"]}
            (folder / name).mkdir()
            shutil.copy(finished_run / "run.json", folder / name)
            (folder / name / "results.json").write_text(json.dumps(saved))

        add_run("a", fd=10.0)
        add_run("b", fd=14.0, seed=1)
        add_run("c", scale=0.5, **{"student.scale": 0.5})
        add_run(NAME_WITH_MARKUP, fd=99.0, **{"teacher.steps": 7})
        add_run("twin", fd=10.0)
        add_run("stopped", seed=2)
        (folder / "stopped/results.json").unlink()
        run_cli("report", f"runs={folder}")

    return build_once("reported-sweep", build)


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
def test_protocols_come_in_the_order_of_their_values(finished_run, tmp_path, key, values):
    for value in values:
        saved, folder = read_results_json(finished_run), tmp_path / f"{key}={value}"
        saved["protocol"]["settings"][key] = value
        folder.mkdir()
        shutil.copy(finished_run / "run.json", folder)
        (folder / "results.json").write_text(json.dumps(saved))
    run_cli("report", f"runs={tmp_path}")
    with (tmp_path / "rows.csv").open() as file:
        runs = list(dict.fromkeys(row["run"] for row in csv.DictReader(file)))
    assert runs == [f"{key}={value}" for value in values]


@pytest.mark.slow
def test_tables_from_two_classifiers_say_which_is_which(sweep, tmp_path):
    sweep = shutil.copytree(sweep, tmp_path / "sweep")
    saved = read_results_json(sweep / "c")
    for row in saved["rows"]:
        row["features_digest"] = "0123456789abcdef"
    (sweep / "c/results.json").write_text(json.dumps(saved))
    assert "(weights" not in (sweep / "table.md").read_text()
    run_cli("report", f"runs={sweep}")
    titles = [line for line in (sweep / "table.md").read_text().splitlines() if "Euler steps" in line]
    assert len(set(titles)) == len(titles) == 6 and sum("(weights 01234567)" in title for title in titles) == 2


def test_a_runs_own_page_is_not_replaced(run_copy, capsys):
    assert "is one run" in capture_error(capsys, "report", f"runs={run_copy}")


def test_markup_in_names_is_escaped_in_csv_latex_and_markdown():
    assert next(csv.DictReader(to_csv([{"run": NAME_WITH_MARKUP, "xi": -2.0}]).splitlines())) == {
        "run": f"'{NAME_WITH_MARKUP}",
        "xi": "-2.0",
    }
    table = Table("t", ["a"], [[r"50% a_b \input{x} | <b>"]])
    assert r"50\% a\_b \textbackslash{}input\{x\}" in table.to_latex()
    assert r"\| \<b\>" in table.to_markdown()


@pytest.mark.parametrize(
    ("value", "spread", "text"),
    [(None, None, "–"), (725.3, 4.2, "725 ± 4"), (-2.857, 0.004, "-2.857 ± 0.004"), (0.2134, None, "0.213")],
)
def test_numbers_are_rounded_to_their_spread(value, spread, text):
    assert format_number(value, spread) == text


@pytest.fixture(scope="module")
def browser():
    """Return a headless Chromium, or skip if there is none."""
    from selenium import webdriver

    chromium, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (chromium and driver):
        pytest.skip("needs chromium and chromedriver on PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
    for flag in [*flags.split(), "disable-sync", "window-size=1280,800"]:
        options.add_argument(f"--{flag}")
    if os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as session:
        yield session


def open_page(browser, folder, tmp_path):
    """Open a copy of report.html away from its folder, check that it renders on its own, and return its verdict."""
    browser.get(shutil.copy(folder / "report.html", tmp_path / "alone.html").as_uri())
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0
    assert browser.execute_script("return document.documentElement.scrollWidth <= window.innerWidth")
    assert all(image.get_property("naturalWidth") > 500 for image in browser.find_elements("tag name", "img"))
    browser.save_screenshot(tmp_path / "page.png")
    assert len(Image.open(tmp_path / "page.png").convert("L").getcolors()) > 50
    return browser.find_element("id", "verdict").text


def test_a_runs_page_renders_in_a_browser(browser, finished_run, tmp_path):
    verdict = open_page(browser, finished_run, tmp_path)
    assert "lowered Feature-FD" in verdict and "beyond noise" in verdict and "8 network calls" in verdict
    assert browser.find_element("id", "classes").text.split() == list("0123456789")
    figures = [figure.get_attribute("id") for figure in browser.find_elements("tag name", "figure")]
    assert figures == ["samples", "risk_over_xi", "over_time", "fd_over_cost"]
    assert all((finished_run / f"figures/{name}.pdf").read_bytes().startswith(b"%PDF") for name in figures)


def test_a_sweeps_page_renders_in_a_browser(browser, sweep, tmp_path):
    assert "Of 4 finished runs" in open_page(browser, sweep, tmp_path)
    assert NAME_WITH_MARKUP in browser.find_element("tag name", "body").text
