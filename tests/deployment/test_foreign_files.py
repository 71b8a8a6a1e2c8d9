"""What `import-mace` does with files that are no model. tests/peer has those that are."""

import io

import pytest
import torch
import torchmlip
from support.programs import run
from torchmlip import MLIPError
from torchmlip.deployment.importers.inert_pickle import Inert, read_inert


class WritesAFile:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def test_nothing_in_the_pickle_runs(tmp_path):
    torch.save(WritesAFile(tmp_path / "written"), tmp_path / "a.model")
    with pytest.raises(MLIPError, match=r"uses _?io\.open"):
        torchmlip.import_mace(tmp_path / "a.model", tmp_path / "a.pt")
    with (tmp_path / "a.model").open("rb") as file:  # nor does a name that is allowed
        assert read_inert(file, lambda _: True).arguments[1] == "w"
    assert [file.name for file in tmp_path.iterdir()] == ["a.model"]


def test_a_module_arrives_as_stand_ins_and_tensors():
    module, file = torch.nn.Sequential(torch.nn.Linear(3, 2)), io.BytesIO()
    module[0].register_buffer("view", torch.arange(12).view(3, 4).t()[1:])
    torch.save(module, file)
    (layer,) = read_inert(file, lambda _: True).children()
    assert isinstance(layer, Inert)
    assert (layer.name, layer["in_features"]) == ("Linear", 3)
    assert torch.equal(layer["weight"], module[0].weight)
    assert torch.equal(layer["view"], module[0].view)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda path: None, "does not exist"),
        (lambda path: path.write_text("text"), "not a model of mace-torch 0.3"),
        (lambda path: torch.save({"model": torch.ones(1)}, path), "is it a checkpoint"),
        (
            lambda path: torch.save(torch.nn.ReLU(), path),
            r"uses torch\.nn\.modules\.activation\.ReLU",
        ),
    ],
)
def test_a_bad_file_is_explained(tmp_path, make, message):
    make(tmp_path / "a.model")
    with pytest.raises(MLIPError, match=message):
        torchmlip.import_mace(tmp_path / "a.model", tmp_path / "a.pt")


def test_the_source_is_never_overwritten(tmp_path):
    (tmp_path / "a.model").write_text("precious")
    process = run("mlip-deploy", "import-mace", "a.model", "-o", "./a.model", cwd=tmp_path)
    assert process.stderr.startswith("Error: a.model is also an input")
    assert (tmp_path / "a.model").read_text() == "precious"
