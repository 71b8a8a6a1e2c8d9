import pytest
import yaml
from torchmlip import MLIPError
from torchmlip.models.registry import resolve_options
from torchmlip.training.config import resolve_config
from torchmlip.training.yaml_files import read_config, with_overrides


def resolve(*overrides):
    return resolve_config(with_overrides({"data": {"train": "frames.xyz"}}, overrides))


def test_one_key_is_a_whole_job():
    config = resolve()
    assert (config.model.architecture, config.model.preset) == ("pace", "small")
    assert config.training.max_minutes == 10


def test_the_resolved_configuration_reads_back_the_same(tmp_path):
    config = resolve(
        "model.preset=paper", "data.reference_energies={H: -13.6, N: -1e3}", "data.valid=v.xyz"
    )
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(config.as_dict()))
    assert resolve_config(read_config(tmp_path / "config.yaml")) == config


def test_values_on_the_command_line():
    config = resolve(
        "training.learning_rate=1e-3",
        "data.train=[a.xyz, b.xyz]",
        "data.test=set #1: T=300.xyz",
        "model.zbl=false",
        "model.booster=none",
        "output=2026-12-21",
    )
    assert config.training.learning_rate == 0.001
    assert config.data.train == ["a.xyz", "b.xyz"]
    assert config.data.test == ["set #1: T=300.xyz"]
    assert (config.model.zbl, config.model.booster, str(config.output)) == (
        False,
        "none",
        "2026-12-21",
    )


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("model.chanels=8", "Unknown key 'model.chanels'. Did you mean 'model.channels'"),
        ("trainig.epochs=1", "Unknown key 'trainig'. Did you mean 'training'"),
        ("epochs=1", "Did you mean 'training.epochs'"),
        ("model.architecture=pase", "Did you mean 'pace'"),
        ("model.preset=huge", "'model.preset' cannot be 'huge'"),
        ("training.epochs=-1", "'training.epochs' cannot be -1"),
        ("training.max_minutes=soon", "'training.max_minutes' cannot be 'soon'"),
        ("data.valid=1.5", "'data.valid' cannot be 1.5"),
        ("data=null", "'data.train' is required"),
        ("model=pace", "'model' must hold keys and values"),
        ("frames.xyz", "is not KEY=VALUE"),
        ("format_version=99", "format version 99"),
    ],
)
def test_mistakes_are_named(override, message):
    with pytest.raises(MLIPError, match=message):
        resolve(override)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("data:\n  train: [a\n", "line 3: not valid YAML"),
        ("output: a\noutput: b\n", "line 2: .*'output' is given twice"),
        ("1\nenergy=1\nH 0 0 0\n", "If it holds your data, write data.train="),
    ],
)
def test_a_bad_file_is_explained(tmp_path, text, message):
    (tmp_path / "config.yaml").write_text(text)
    with pytest.raises(MLIPError, match=message):
        read_config(tmp_path / "config.yaml")


JOB = """data:
  train: Frames.xyz
  reference_energies: {Si: -1.5e+2}
model:
  architecture: gemnet
  variant: dQ
training:
  learning_rate: 1e-3
  optimizer: adam
"""


@pytest.mark.parametrize(
    "content",
    [
        JOB.encode("utf-8-sig"),
        JOB.replace("\n", "\r\n").encode("utf-16"),
        JOB.replace("  ", "\t").replace(": ", ":\t").encode(),
        JOB.replace("\n", " \n\n").encode(),
        JOB.upper().replace("FRAMES.XYZ", "Frames.xyz").encode(),
        JOB.replace("e-3", ".0D-03").replace("e+2", "d2").encode(),
    ],
    ids=range(6),
)
def test_a_file_as_people_save_it(tmp_path, content):
    (tmp_path / "clean.yaml").write_text(JOB)
    (tmp_path / "saved.yaml").write_bytes(content)
    clean, saved = (
        resolve_config(with_overrides(read_config(tmp_path / name), ["Model.channels=8"]))
        for name in ("clean.yaml", "saved.yaml")
    )
    assert saved == clean
    assert (clean.training.learning_rate, clean.data.reference_energies) == (1e-3, {"Si": -150})


def test_a_quoted_fraction_is_not_a_file():
    assert resolve_config({"data": {"train": "x", "valid": "0.05"}}).data.valid == 0.05


def test_tabs_mixed_with_spaces_are_named(tmp_path):
    (tmp_path / "job.yaml").write_text("data:\n\ttrain: x\n  valid: 0\n")
    with pytest.raises(MLIPError, match=r"line 3.*Indent with spaces"):
        read_config(tmp_path / "job.yaml")


def test_version_1_keeps_the_presets_that_it_had():
    mabnet = "model.architecture=mabnet"
    assert resolve(mabnet).model.logit_cap == 2
    older, larger = (
        resolve(mabnet, "format_version=2", f"model.preset={x}") for x in ("small", "medium")
    )
    assert (resolve(mabnet).model.layers, older.model.layers, larger.model.layers) == (3, 2, 4)
    assert (older.model.idle_weights, older.model.fuse_init) == (True, "torch")
    assert resolve(mabnet, "format_version=1").model.logit_cap is None
    assert resolve(mabnet, "format_version=1", "model.logit_cap=3").model.logit_cap == 3


@pytest.mark.parametrize(
    ("architecture", "shared", "own"), [("gemnet", "layers", "blocks"), ("mabnet", "l_max", "lmax")]
)
def test_a_key_has_one_spelling_in_all_architectures(architecture, shared, own):
    first, second = (resolve_options({"architecture": architecture, x: 1}) for x in (shared, own))
    assert first.model_dump() == second.model_dump() and first.model_dump()[shared] == 1
    assert own not in first.model_dump()
    default = resolve_options({"architecture": architecture})
    assert resolve_options({"architecture": architecture, shared: None}) == default
    with pytest.raises(MLIPError, match="Remove one of the two"):
        resolve_options({"architecture": architecture, shared: 1, own: 2})
