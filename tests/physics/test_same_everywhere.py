"""Eager = frozen = portable, and ASE = LAMMPS on any number of ranks = OpenMM."""

import functools

import numpy as np
import pytest
import torch
import torchmlip
from ase import Atoms
from support.devices import DEVICE
from support.engines import (
    EXTRAPOLATION,
    ase_results,
    assert_same_results,
    lammps_results,
    openmm_context,
    openmm_results,
    pair_lines,
    results_in,
    topology_of,
)
from support.models import (
    CASES,
    CONSERVATIVE_CASES,
    DEFAULT_CASES,
    SMOOTH_CASES,
    WITHOUT_PLAN,
    evaluate,
)
from support.structures import corner, ethanol, slab, thin, triclinic
from torchmlip.ase import MLIPCalculator
from torchmlip.data.batches import find_edges
from torchmlip.data.units import KILOJOULE_PER_MOLE
from torchmlip.deployment import torchscript
from torchmlip.deployment.metadata import read_metadata
from torchmlip.deployment.openmm_module import for_topology


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-6), ("float32", 1e-4)])
def test_frozen_equals_eager(case, potential, model_file, dtype, tolerance):
    model = torchmlip.load(model_file(case, dtype), DEVICE)
    for atoms in (triclinic(), thin(), slab(), ethanol(), corner()):
        energy, forces, *stress = evaluate(potential, atoms)
        expected = {"energy": energy[0], "forces": forces}
        if stress and atoms.pbc.any():
            expected["stress"] = stress[0][0]
        assert_same_results(
            model.predict(atoms), expected, tolerance * max(1, np.abs(forces).max())
        )


def test_portable_equals_frozen(case, model_file):
    frozen, portable = (torchmlip.load(model_file(case, portable=flag)) for flag in (False, True))
    assert portable.metadata["operators"] == []
    for atoms in (triclinic(), thin(), slab(), ethanol()):
        assert_same_results(portable.predict(atoms), frozen.predict(atoms))
    assert portable.predict(Atoms("O"))["energy"] == pytest.approx(
        frozen.predict(Atoms("O"))["energy"], abs=1e-10
    )


@pytest.mark.parametrize("case", SMOOTH_CASES)
def test_the_frozen_model_is_continuous_at_the_cutoff(case, model_file):
    model = torchmlip.load(model_file(case))
    reach = model.metadata["reach"]
    inside, outside = (
        model.predict(Atoms("CO", [[0, 0, 0], [0, reach + d, 0]])) for d in (-1e-10, 1e-10)
    )
    assert inside["energy"] == pytest.approx(outside["energy"], abs=1e-11)
    assert np.abs(inside["forces"]).max() < 1e-11


@pytest.fixture(scope="module")
def in_lammps(model_file, tmp_path_factory):
    """A case's structures with their results. Cases of a kind share one start of LAMMPS."""
    structures, types = [triclinic(), thin(), slab(), corner()], ["O", "H", "C"]

    def kind_of(case):
        return case in DEFAULT_CASES, case in CONSERVATIVE_CASES

    @functools.cache
    def results(kind, ranks):
        cases = [case for case in CASES if kind_of(case) == kind]
        commands = [
            pair_lines(model_file(case), types, f"device {DEVICE}")
            + EXTRAPOLATION * read_metadata(model_file(case))["extrapolation"]
            for case in cases
        ]
        jobs = [(x, types, lines) for lines in commands for x in structures]
        found = iter(lammps_results(tmp_path_factory.mktemp("lammps"), jobs, ranks, stress=kind[1]))
        return {case: [(atoms, next(found)) for atoms in structures] for case in cases}

    return lambda case, ranks: results(kind_of(case), ranks)[case]


@pytest.mark.parametrize("ranks", [1, 2, 4])
def test_lammps_equals_ase(case, model_file, in_lammps, ranks):
    calculator = MLIPCalculator(model_file(case), "cpu")
    for atoms, found in in_lammps(case, ranks):
        expected = ase_results(calculator, atoms)
        assert found.keys() <= expected.keys()
        assert ("extrapolation" in found) == (case not in (WITHOUT_PLAN, "contract"))
        assert_same_results(found, expected)


@pytest.mark.parametrize("backend", ["pythonforce", "torchforce"])
def test_openmm_equals_ase(case, model_file, backend):
    pytest.importorskip("openmmtorch" if backend == "torchforce" else "openmm")
    from torchmlip.openmm import create_system

    calculator = MLIPCalculator(model_file(case), "cpu")
    device = DEVICE if backend == "pythonforce" else "auto"
    for atoms in (triclinic(), thin(), ethanol()):
        system = create_system(model_file(case), topology_of(atoms), backend, device=device)
        assert_same_results(openmm_results(system, atoms), ase_results(calculator, atoms))


def wandering(steps):
    """Structures whose numbers of edges differ."""
    atoms = triclinic()
    for step in range(steps):
        atoms.rattle(0.08, seed=step)
        yield atoms


def test_the_module_survives_what_torchforce_does_to_it(case, model_file):
    """It freezes the module, and the optimising executor acts from the second call on."""
    model, calculator = torchmlip.load(model_file(case), DEVICE), MLIPCalculator(model_file(case))
    assert torchscript.survives_optimising(model.module)
    if case in DEFAULT_CASES:
        module = for_topology(model, topology_of(triclinic()), None, True).to(DEVICE).eval()
        with torchscript.without_deprecation_warnings():
            frozen = torch.jit.freeze(torchscript.compile_module(module))
        for atoms in wandering(4):
            _, forces = frozen(
                *(torch.tensor(x / 10).to(DEVICE) for x in (atoms.positions, atoms.cell[:]))
            )
            found = forces.detach().cpu() * KILOJOULE_PER_MOLE / 10
            np.testing.assert_allclose(found, calculator.get_forces(atoms), atol=1e-8)


def test_many_steps_under_torchforce(case, model_file):
    pytest.importorskip("openmmtorch")
    from torchmlip.openmm import create_system

    calculator, edges = MLIPCalculator(model_file(case)), set()
    context = openmm_context(
        create_system(model_file(case), topology_of(triclinic()), "torchforce")
    )
    for atoms in wandering(30):
        edges.add(len(find_edges(atoms, 4.0)[0]))
        assert_same_results(results_in(context, atoms), ase_results(calculator, atoms), 1e-7)
    assert len(edges) > 5
