"""report.html"""

import re

import numpy as np
import pytest
import torchmlip
from support.training import train


def cells(page, heading):
    table = page.split(f"<h2>{heading}")[1].split("</table>")[0]
    return [re.findall(r"<td[^>]*>(.*?)</td>", row) for row in table.split("<tr>")[2:]]


def test_it_finds_the_bad_frame_and_keeps_a_users_text_as_text(edited, tmp_path):
    def change(frames):
        for index, atoms in enumerate(frames):
            atoms.info["config_type"] = "<b>odd" if index == 6 else "usual"
        frames[6].calc.results["forces"][0] += 30  # on a gold atom

    result = train(edited(change), "data.valid=0", f"output={tmp_path / '<b>run'}")
    page = result.report.read_text()
    assert "&lt;b&gt;run" in page
    assert "<b>" not in page
    assert re.findall(r'(?:src|href)="(\w+):', page) == ["data"] * 4
    assert cells(page, "The worst frames")[0][2].endswith("frame 7 (&lt;b&gt;odd)")
    odd, usual = cells(page, "RMSE by configuration type")
    assert (odd[:3], usual[:3]) == (["&lt;b&gt;odd", "train", "1"], ["usual", "train", "19"])
    by_element = {name: float(error) for name, error in cells(page, "Force RMSE by element")}
    overall = np.sqrt((100 * by_element["Cu"] ** 2 + 60 * by_element["Au"] ** 2) / 160)
    assert overall == pytest.approx(1e3 * result.metrics["train"]["force_rmse"], rel=1e-4)
    assert by_element["Au"] > 2 * by_element["Cu"]
    assert [row[-1] for row in cells(page, "Errors")] == ["meV", "meV", "meV/Å", "GPa"]
    assert f"torchmlip {torchmlip.__version__}" in page
    assert "frame 7 (train)" in result.assessment
