import torchmlip
from torchmlip.training.config import resolve_config
from torchmlip.training.dataset import load_dataset
from torchmlip.training.processes import Processes
from torchmlip.training.trainer import Trainer
from torchmlip.training.yaml_files import with_overrides


def train(config, *overrides, **flags):
    return torchmlip.train(with_overrides(config, overrides), **flags)


def make_trainer(config, *overrides, device="cpu"):
    resolved = resolve_config(with_overrides(config, overrides))
    return Trainer(resolved, load_dataset(resolved), Processes(device))
