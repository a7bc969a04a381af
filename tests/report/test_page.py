"""The page: what it says for each kind of run, what survives a failure, and how a browser takes it."""

import html
import os
import re
import shutil
import sys

import matplotlib
import numpy as np
import pytest
from browser import Browser, find_chromium
from folders import STOPPED, electrodes, make, means

from irgnm_hpc.errors import InputError
from irgnm_hpc.report import catalogue, figures, write_report
from irgnm_hpc.results.stored import read_record, read_summary

# Of a stationary run with one field, and no survey.
EVERY_FIGURE = set(catalogue.DRAWINGS) - {"correlations", "series", "time-steps", "readings", "functions", "worth"}
MARKUP = "</pre></title><script>console.log(1)</script><img src=x.png>&amp; $\\frac{$ {{ 7 * 7 }}"


def text_of(page):
    return " ".join(html.unescape(re.sub(r"<style>.*?</style>|<[^>]*>", " ", page.read_text(), flags=re.S)).split())


def saved(folder):
    return {path.stem for path in (folder / "report-figures").iterdir()}


@pytest.fixture
def words(tmp_path, monkeypatch):
    """words(**OPTIONS) is the text of a made-up run's page, without the cost of its figures."""
    for name in EVERY_FIGURE:
        monkeypatch.setitem(catalogue.DRAWINGS, name, lambda scene: None)
    return lambda **options: text_of(write_report(make(tmp_path, **options)))


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    if find_chromium() is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not installed")
    browser = Browser(tmp_path_factory.mktemp("profile"))
    yield browser
    browser.close()


def test_a_stored_run_is_reported_without_firedrake_pyplot_or_mpi(tmp_path, launch):
    folder = shutil.copytree(STOPPED, tmp_path / "run")
    script = "import sys; from irgnm_hpc.report import write_report; write_report(sys.argv[1]); print(*sys.modules)"
    done = launch(sys.executable, "-W", "error", "-c", script, folder)
    assert done.returncode == 0, done.stderr
    assert not {"firedrake", "mpi4py.MPI", "matplotlib.pyplot"} & set(done.stdout.split())
    assert saved(folder) == EVERY_FIGURE - {"spectrum", "uncertainty"}
    text = text_of(folder / "report.html")
    assert text.index("Raise method.max_steps") < text.index("What did it find?")
    assert "Does it fit? No." in text and "output.report = false" in text and 'name = "diffusion"' in text
    assert "The parameter is q in -div(exp(q) grad u) = source" in text
    assert all(entry["statement"] in text for entry in read_summary(folder)["audit"].values())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "options",
    [
        {"dimension": 3, "sensors": [means("region", [7, 8]), means("boundary", [1])]},
        {"dimension": 3, "boundary": (1, 3), "sensors": [electrodes((1, 2, 3, 4))]},
        {"boundary": (1, 2, 3, 4)},
        {"field": lambda x: 0 * x[:, 0], "bend": lambda x: x * [100, 1] + 5e5, "sensors": [electrodes((1, 2, 3, 4))]},
    ],
    ids=["solid", "surface", "loop", "long and constant"],
)
def test_every_figure_is_drawn(tmp_path, options):
    assert "could not" not in text_of(write_report(make(tmp_path, **options)))
    assert saved(tmp_path) == EVERY_FIGURE


def test_the_three_answers(words):
    residuals = np.r_[np.zeros(17), 2.5, -2.5, 3]
    text = words(n=101, arrays={"readings/residuals": residuals}, summary={"relative_error": 0.25})
    assert "ranges from −2 to 3, with a mean of 0.5. It differs from the truth by 25%" in text
    assert "Yes. The misfit is 0.98 times" in text and "17 of 20 readings (85%" in text and "But the" not in text
    assert "in 50% of the domain, for averages over a width of 0.1." in text
    assert "They tell most near (0, 0), and least near (1, 0)." in text
    assert "The data inform 2 directions." in text
    assert "standard deviation is 0.1 to 1.1" in text and "It assumes much." in text


def test_the_page_owns_up_to_flattening_a_higher_degree(words):
    assert "degree 2, but" in words(record={"fingerprint": {"parameter.degree": 2}})
    assert "degree" not in words()


def test_a_small_range_is_not_called_constant(words):
    assert "from 1,000.1 to 1,000.4" in words(field=lambda x: 1000.1 + 0.3 * x[:, 0])


def test_a_fit_that_hides_a_large_residual_is_flagged(words):
    assert "largest residual, 4.2 sigma" in words(arrays={"readings/residuals": np.r_[np.zeros(19), -4.2]})


def test_a_fit_on_too_coarse_a_mesh_is_not_a_yes(words):
    text = words(summary={"status": "mesh_limit", "message": "Raise refinement.max_dofs."})
    assert "the mesh is too coarse Raise refinement.max_dofs." in text and "Does it fit? Only on this mesh." in text


def test_the_check_the_notes_and_the_shift_are_told(words):
    plain = words()
    assert "was not checked" in plain and "Notes" not in plain and "to the prior" not in plain
    check = {"misfit_over_noise": 1.02, "state_dofs": 12345, "cells": 6000, "smallest_feature": 0.002}
    summary = {"check": check, "checked_misfit_over_noise": 1.02, "notes": ["u is fixed only up to a constant."]}
    text = words(summary=summary, record={"history": read_record(STOPPED)["history"] | {"prior_shift": -11.5}})
    assert re.search(r"The misfit is 0.98 times .{40,50} Checked on a finer mesh, it is 1.02\.", text)
    assert "6,000 cells with 12,345 unknowns" in text and "down to a size of 0.002" in text
    assert "Notes u is fixed only up to a constant." in text and "added −11.5 to the prior" in text


def test_outliers_are_listed_by_line_and_the_worst_first(words):
    residuals = np.r_[0, 7, 0, -30, np.zeros(16)]
    outliers = [{"reading": i, "line": 2 + 2 * i, "residual": residuals[i]} for i in (1, 3)]
    text = words(arrays={"readings/residuals": residuals}, summary={"outliers": outliers})
    assert re.search(r"Possible outliers line of data.csv .*? 8 \(.*?\) 0.375 0.5 −30 4 \(.*?\) 0.125 0.5 7 Step", text)


def test_a_spectrum_that_was_cut_off_gives_a_lower_bound(words):
    spectrum = {"beta": 1, "eigenvalues": [9, 4], "picard": [1, 1], "informed": 2, "complete": False, "width": 0.1}
    assert "inform at least 2 directions" in words(record={"spectrum": spectrum})


def test_the_page_says_why_there_is_no_uncertainty(words):
    absent = dict.fromkeys(["at_vertices/resolution", "at_vertices/std"])
    text = words(arrays=absent, record={"spectrum": None, "uncertainty_note": "Not for this penalty."})
    assert "Not for this penalty." in text and "has no resolution map" in text


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("summary", "said"),
    [
        (None, "has not ended"),
        ({"status": "forward_failed", "message": "Choose another start.", "misfit_over_noise": None}, "another start"),
        ({"status": "interrupted", "interrupted_by": "SIGTERM"}, "SIGTERM. Run the same solve command with --resume"),
    ],
)
def test_a_run_without_a_step_or_an_end(tmp_path, summary, said):
    history = read_record(STOPPED)["history"] | {"steps": [], "refinements": [], "phase_seconds": {}}
    record = {"history": history, "start": None, "spectrum": None, "uncertainty_note": None, "inputs": {}}
    absent = ["at_vertices/resolution", "at_vertices/std", "in_cells/eta3", "in_cells/truth", "readings/residuals"]
    text = text_of(write_report(make(tmp_path, summary=summary, record=record, arrays=dict.fromkeys(absent))))
    assert said in text and "no step was taken" in text and "refinement.strategy = goal" in text
    assert saved(tmp_path) == {"parameter", "meshes"}


def test_a_failing_figure_leaves_a_note_and_all_else(tmp_path, monkeypatch):
    folder = make(tmp_path)
    (folder / "report-figures").mkdir()
    for name in ("steps.png", "mine.txt"):
        (folder / "report-figures" / name).write_text("from before")
    results = {path: path.read_bytes() for path in folder.iterdir() if path.is_file()}
    monkeypatch.setitem(catalogue.DRAWINGS, "steps", lambda scene: 1 / 0)
    page = write_report(folder)
    assert 'The figure "steps" could not be drawn (ZeroDivisionError' in text_of(page)
    assert page.read_text().count("<img") == len(EVERY_FIGURE) - 1
    assert saved(folder) == EVERY_FIGURE - {"steps"} | {"mine"}
    assert all(path.read_bytes() == content for path, content in results.items())
    with pytest.warns(RuntimeWarning, match="steps"):
        assert set(figures(folder)) == EVERY_FIGURE - {"steps"}


def test_the_page_is_written_when_the_figures_files_cannot_be(tmp_path, words):
    (tmp_path / "report-figures").write_text("a file in the way")
    assert "report-figures could not be written" in words()
    assert (tmp_path / "report-figures").read_text() == "a file in the way"


def test_a_users_matplotlib_settings_are_neither_used_nor_changed(tmp_path):
    with matplotlib.rc_context({"text.usetex": True, "font.size": 30}):
        figure = figures(make(tmp_path))["parameter"]
        assert matplotlib.rcParams["text.usetex"] and matplotlib.rcParams["font.size"] == 30
    label = figure.axes[0].xaxis.label
    assert not label.get_usetex() and label.get_fontsize() < 12
    figure.savefig(tmp_path / "mine.pdf")


def test_a_folder_without_results_is_bad_input(tmp_path):
    with pytest.raises(InputError, match="holds no checkpoint"):
        write_report(tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_file_name_that_is_not_unicode(words):
    assert "caf?.toml" in words(record={"inputs": {"case": {"name": os.fsdecode(b"caf\xe9.toml"), "hash": None}}})


def test_a_browser_needs_only_the_page_and_shows_markup_as_text(tmp_path, browser):
    inputs = {role: {"name": f"{role}{MARKUP}", "hash": None} for role in ("case", "model", "data")}
    summary = {"message": f"message{MARKUP}", "warnings": [f"warning{MARKUP}"], "notes": [f"finding{MARKUP}"]}
    folder = make(tmp_path / "run", record={"inputs": inputs, "uncertainty_note": f"note{MARKUP}"}, summary=summary)
    (folder / "resolved-case.toml").write_text(f"# toml{MARKUP}")
    page = write_report(folder).rename(tmp_path / "copied.html")
    shutil.rmtree(folder)

    visit = browser.visit(page)
    assert visit.requests == [] and visit.complaints == []
    text = browser.evaluate("document.body.innerText")
    assert [
        word for word in (*inputs, "message", "warning", "finding", "note", "toml") if word + MARKUP not in text
    ] == []
    assert browser.evaluate("document.title").startswith(f"case{MARKUP}")
    assert browser.evaluate("document.scripts.length") == 0
    assert browser.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * len(EVERY_FIGURE)
    assert browser.evaluate("[...document.links].every(link => document.querySelector(link.hash))")

    browser.visit(page, width=400)
    assert browser.evaluate("document.documentElement.scrollWidth") <= 400


def test_the_browser_would_notice_a_request_and_an_error(tmp_path, browser):
    (tmp_path / "bad.html").write_text('<img src="absent.png"><script>console.error("oh")</script>')
    visit = browser.visit(tmp_path / "bad.html")
    assert visit.requests == [(tmp_path / "absent.png").as_uri()] and "'oh'" in str(visit.complaints)
