"""LAMMPS and torchrun across two hosts: network namespaces with names of their own, and one cable.

Making them needs root and iproute2.
"""

import csv
import json
import os
import shlex
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import yaml
from support.engines import ase_results, assert_same_results, lammps_results, pair_lines
from support.models import DEFAULT_CASES
from support.programs import run, succeeded
from support.structures import ELEMENTS, triclinic
from support.training import train
from torchmlip.ase import MLIPCalculator
from torchmlip.training.yaml_files import with_overrides

ADDRESSES = ("192.0.2.1", "192.0.2.2")  # set aside for examples
# As ssh would be called: enter [-x] ADDRESS COMMAND
ENTER = """#!/bin/sh
[ "$1" = -x ] && shift
host=${{1##*.}}; shift
exec ip netns exec {name}$host unshare --uts sh -c "hostname node$host; $*"
"""


class Hosts:
    def __init__(self, folder):
        self.name, self.enter = f"torchmlip{os.getpid()}-", folder / "enter"
        self.enter.write_text(ENTER.format(name=self.name))
        self.enter.chmod(0o755)
        self.namespaces = [f"{self.name}{number}" for number in (1, 2)]

    def bytes_sent(self):
        shown = succeeded(run("ip", "-n", self.namespaces[1], "-s", "-j", "link", "show", "cable"))
        return json.loads(shown.stdout)[0]["stats64"]["tx"]["bytes"]


@pytest.fixture
def hosts(tmp_path):
    made = Hosts(tmp_path)
    first, second = made.namespaces
    if run("ip", "netns", "add", first).returncode != 0:
        pytest.skip("this user may not make a network namespace")
    try:
        succeeded(run("ip", "netns", "add", second))
        ends = ["cable", "type", "veth", "peer", "name", "cable", "netns", second]
        succeeded(run("ip", "-n", first, "link", "add", *ends))
        for namespace, address in zip(made.namespaces, ADDRESSES, strict=True):
            for words in (
                f"addr add {address}/24 dev cable",
                "link set cable up",
                "link set lo up",
            ):
                succeeded(run("ip", "-n", namespace, *words.split()))
        while "state UP" not in succeeded(run("ip", "-n", second, "link", "show", "cable")).stdout:
            time.sleep(0.1)
        yield made
    finally:
        for namespace in made.namespaces:
            run("ip", "netns", "delete", namespace)


def test_lammps_equals_ase(hosts, model_file, tmp_path):
    launcher = ["env", "MPIR_CVAR_CH4_NETMOD=ofi", "FI_PROVIDER=tcp"]  # UCX would share memory
    launcher += ["ip", "netns", "exec", hosts.namespaces[0], "mpirun", "-iface", "cable"]
    launcher += ["-launcher", "ssh", "-launcher-exec", hosts.enter, "-hosts", ",".join(ADDRESSES)]
    jobs = [(triclinic(), ELEMENTS, pair_lines(model_file(x), ELEMENTS)) for x in DEFAULT_CASES]
    results = lammps_results(tmp_path, jobs, program=[*launcher, "-np", 2, "lmp"])
    for case, found in zip(DEFAULT_CASES, results, strict=True):
        assert_same_results(found, ase_results(MLIPCalculator(model_file(case)), triclinic()))
    assert "on 2 procs" in (tmp_path / "log.lammps").read_text()
    assert hosts.bytes_sent() > 500_000  # the ghosts' features


def losses(folder):
    rows = csv.DictReader((Path(folder) / "metrics.csv").read_text().splitlines())
    return [float(row["valid_loss"]) for row in rows]


def test_torchrun_equals_one_process(hosts, tiny_config, tmp_path):
    settings = ["epochs=3", "batch_size=4", "dtype=float64", "optimizer=adam"]
    config = with_overrides(tiny_config, [f"training.{x}" for x in settings])
    (tmp_path / "job.yaml").write_text(yaml.safe_dump(config))

    def on_node(rank):
        command = [sys.executable, "-m", "torch.distributed.run", "--nnodes", "2"]
        command += ["--node-rank", str(rank), "--master-addr", ADDRESSES[0]]
        command += ["-m", "torchmlip", "train", str(tmp_path / "job.yaml")]
        variables = {"GLOO_SOCKET_IFNAME": "cable"}
        return run(str(hosts.enter), ADDRESSES[rank], shlex.join(command), env=variables)

    with ThreadPoolExecutor(2) as pool:
        first, second = map(succeeded, pool.map(on_node, range(2)))
    assert "2 process(es)" in first.stderr and "Model:" not in second.stdout
    alone = train(config, f"output={tmp_path / 'alone'}")
    assert losses(config["output"]) == pytest.approx(losses(alone.folder), rel=1e-5)
    assert hosts.bytes_sent() > 500_000  # the gradients
