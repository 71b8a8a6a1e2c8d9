"""The README and the tutorial are run as they stand, but for the length of the training."""

import re
import runpy
import tomllib

import ase.io
import pytest
from support.pages import BLOCK, run_page
from support.programs import REPOSITORY, run, succeeded

PAGES = [REPOSITORY / "README.md", *sorted(REPOSITORY.glob("docs/*.md"))]


def test_the_readme(alloy_frames, tmp_path):
    pytest.importorskip("lammps")
    (tmp_path / "frames.xyz").symlink_to(alloy_frames)
    start = ase.io.read(alloy_frames, 0)
    ase.io.write(tmp_path / "start.data", start, "lammps-data", specorder=["Cu", "Au"])
    printed = run_page(PAGES[0], tmp_path, epochs=10)
    project = tomllib.loads((REPOSITORY / "pyproject.toml").read_text())["project"]
    assert re.search(r"pip install \.\[(\w+)\]", printed)[1] in project["optional-dependencies"]
    assert "on 2 procs for 1000 steps with 8 atoms" in printed


@pytest.mark.extended
def test_the_tutorial(tmp_path):
    pytest.importorskip("lammps")
    pytest.importorskip("openmm")
    (tmp_path / "examples").symlink_to(REPOSITORY / "examples")
    printed = run_page(REPOSITORY / "docs/tutorial.md", tmp_path, epochs=4)
    assert "No check failed" in printed
    assert "on 2 procs for 300 steps with 216 atoms" in printed
    assert float(re.search(r"\na = (\S+) Angstrom", printed)[1]) == pytest.approx(5.431, abs=0.05)
    in_ase, in_openmm = map(float, re.findall(r"(?:ASE|OpenMM): +(\S+) eV", printed))
    assert in_openmm == pytest.approx(in_ase, abs=2e-4)


@pytest.mark.extended
def test_the_page_on_modules(alloy_frames, tmp_path):
    (tmp_path / "frames.xyz").symlink_to(alloy_frames)
    page = (REPOSITORY / "docs/modules.md").read_text()
    (tmp_path / "page.md").write_text(
        page[: page.index("## A new head")]
    )  # test_examples.py has that
    assert "torch.Size([24, 24])" in run_page(tmp_path / "page.md", tmp_path, epochs=1)


def test_the_figures_are_those_of_their_script():
    figures = runpy.run_path(str(REPOSITORY / "docs/tools/draw_figures.py"))["figures"]()
    for name, text in figures.items():
        assert (REPOSITORY / f"docs/images/{name}.svg").read_text() == text, "run `make docs`"


def test_the_configuration_page_is_that_of_the_schemas():
    script = "import runpy, sys; print(runpy.run_path(sys.argv[1])['page'](), end='')"
    written = succeeded(
        run("python", "-c", script, REPOSITORY / "docs/tools/write_configuration.py")
    )
    assert written.stdout == (REPOSITORY / "docs/configuration.md").read_text(), "run `make docs`"


def anchors_of(page):
    headings = re.findall(r"(?m)^#+ (.*)", BLOCK.sub("", page.read_text()))
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / (file or page.name)
        assert target.exists(), file
        assert not anchor or anchor in anchors_of(target), f"{file}#{anchor}"
    assert page == PAGES[0] or f"(docs/{page.name})" in PAGES[0].read_text()
