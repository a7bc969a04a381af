"""The README and the tutorial work as printed, and the manual's links lead somewhere."""

import csv
import re
import shutil
from pathlib import Path
from urllib.parse import unquote

import pytest

CHECKOUT = Path(__file__).resolve().parent.parent
PAGES = sorted([*CHECKOUT.glob("*.md"), *CHECKOUT.glob("docs/**/*.md"), *CHECKOUT.glob("drivers/**/*.md")])
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def shows(output, excerpt):
    """Whether the excerpt's lines occur in the output in their order, where ... stands for anything."""
    parts = [part.strip() for line in excerpt.splitlines() for part in line.split("...")]
    return re.search(".*?".join(map(re.escape, filter(None, parts))), output, re.DOTALL) is not None


def test_an_excerpt_must_match_in_order():
    assert shows("one two\nthree", "one ...\nthree")
    assert not shows("one two\nthree", "three\none")


@pytest.fixture
def follow(launch, tmp_path):
    """Does what a page says, in a folder that looks like a checkout, and returns all that was printed.

    A block whose first line is a comment with a file's name is saved. A text block quotes the last block's output.
    """
    for name in ("run", "tests"):
        (tmp_path / name).symlink_to(CHECKOUT / name)
    shutil.copytree(CHECKOUT / "drivers", tmp_path / "drivers", ignore=shutil.ignore_patterns("results"))
    env = {
        "PYTEST_ADDOPTS": "tests/test_manual.py::test_an_excerpt_must_match_in_order",  # or tests/all would recurse
        "OMPI_MCA_rmaps_base_oversubscribe": 1,
    }

    def run(page):
        outputs = []
        for language, code in BLOCK.findall((CHECKOUT / page).read_text()):
            if name := re.match(r"# ([\w/-]+\.\w+)\n", code):
                (tmp_path / name[1]).write_text(code)
            elif language == "text":
                assert shows(outputs[-1], code), f"{page} quotes\n{code}\nbut the output is\n{outputs[-1]}"
            else:
                assert language in ("sh", "python"), f"{page} has a block that cannot be run:\n{code}"
                script = code if language == "sh" else './run python -c "$0"'
                done = launch("bash", "-ec", f"exec 2>&1\n{script}", code, cwd=tmp_path, env=env, timeout=550)
                assert done.returncode == 0, f"{code}\n{done.stdout}"
                outputs.append(done.stdout)
        return "".join(outputs)

    return run


def test_the_readme_works_as_printed(follow, tmp_path):
    output = follow("README.md")
    assert "Converged" in output and "##### Passed: serial" in output
    assert list(tmp_path.glob("results/*/report.html"))


def test_the_tutorial_works_as_printed_and_finds_the_flaw(follow, tmp_path):
    output = follow("docs/tutorial.md")
    flaw, sound = (
        float(re.search(rf"^{point},([^,]+),", output, re.MULTILINE)[1]) for point in ("0.6,0.6", "-0.6,-0.6")
    )
    assert -1.1 < flaw < -0.7 and abs(sound) < 0.05
    for name in ("out/report.html", "out/solution.pvd", "parameter.pdf"):
        assert (tmp_path / "ring" / name).stat().st_size


def test_the_survey_page_works_as_printed_and_finds_the_clay_the_boulder_and_the_leak(follow, tmp_path):
    output = follow("docs/surveys.md")
    clay, boulder, ground = map(float, re.findall(r"^[\d.]+,[\d.]+,[\d.]+,([\d.]+)$", output, re.MULTILINE))
    assert clay < 40 and boulder > 700 and 140 < ground < 280
    ratios = list(map(float, re.findall(r"^(?:[\d.]+,){4}([\d.]+)$", output, re.MULTILINE)))
    assert ratios[:2] == pytest.approx([1, 1], abs=0.1) and 0.4 < ratios[2] < 0.75
    for name in ("dry", "leak"):
        assert "could not" not in (tmp_path / "results" / name / "report.html").read_text()
        assert (tmp_path / "results" / name / "report-figures" / "readings.png").exists()


def test_amplitudes_and_phases_find_the_flaw(follow):
    assert "Converged" in follow("docs/quantities.md")


def test_the_next_well_narrows_the_forecasts_around_their_true_values(follow, tmp_path):
    follow("drivers/forecast/README.md")
    before, after = (
        list(csv.DictReader((tmp_path / "aquifer" / own / "predictions.csv").open())) for own in ("before", "after")
    )
    for old, new, truth in zip(before, after, (0.2823, 0.0414), strict=True):
        assert float(new["std"]) < 0.9 * float(old["std"])
        assert float(new["low"]) < truth < float(new["high"])
    page = (tmp_path / "aquifer" / "before" / "report.html").read_text()
    assert 'id="worth-of-sensors"' in page and 'id="predictions"' in page and "could not" not in page
    assert (tmp_path / "aquifer" / "before" / "report-figures" / "worth.png").exists()


def prose(page):
    return BLOCK.sub("", page.read_text())


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_relative_links_resolve():
    links = [
        (page, link)
        for page in PAGES
        for link in re.findall(r"\]\(([^)\s]+)", re.sub(r"`[^`\n]*`", "", prose(page)))
        if not re.match(r"\w+:", link)
    ]
    broken = []
    for page, link in links:
        path, _, anchor = unquote(link).partition("#")
        target = (page.parent / path).resolve() if path else page
        if not (target.exists() and target.is_relative_to(CHECKOUT)) or (anchor and anchor not in anchors(target)):
            broken.append(f"{page.relative_to(CHECKOUT)}: {link}")
    assert links and not broken, "\n".join(broken)
