"""The real openmm-ml, on N-methylacetamide in water."""

import sys

import numpy as np
import pytest
from ase import Atoms
from support.engines import ase_results, assert_same_results, openmm_results, topology_of
from support.models import STATISTICS, randomised
from support.programs import REPOSITORY, run, succeeded
from support.structures import triclinic
from torchmlip import MLIPError
from torchmlip.ase import MLIPCalculator
from torchmlip.deployment.build import export

MLPotential = pytest.importorskip("openmmml").MLPotential
app = pytest.importorskip("openmm.app")

SOLUTE = list(range(12))


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    path, elements = tmp_path_factory.mktemp("amide") / "m.pt", ["H", "C", "N", "O"]
    references = [-13.6, -1027.0, -1484.0, -2038.0]
    statistics = STATISTICS.model_copy(
        update={"elements": elements, "reference_energies": references}
    )
    small = {"architecture": "mace", "channels": 8, "l_max": 2}  # OpenMM copies it through XML
    export(randomised(small, statistics), path, "float64", elements)
    return path


@pytest.fixture(scope="module")
def solvated():
    """The topology, its classical system, and its atoms with the solute across a face."""
    pdb = app.PDBFile(str(REPOSITORY / "examples/openmm/methylacetamide.pdb"))
    field = app.ForceField("amber14/protein.ff14SB.xml", "amber14/tip3p.xml")
    modeller = app.Modeller(pdb.topology, pdb.positions)
    modeller.addSolvent(field, boxSize=(1.6, 1.6, 1.6))
    symbols = [atom.element.symbol for atom in modeller.topology.atoms()]
    atoms = Atoms(symbols, 10 * np.array(modeller.positions._value), cell=[16] * 3, pbc=True)
    atoms.translate(-atoms.positions[SOLUTE].mean(0))
    return modeller.topology, field.createSystem(modeller.topology, app.PME, 0.7), atoms


def test_a_whole_system_equals_ase(model_file):
    potential, atoms = MLPotential("mlip", modelPath=model_file()), triclinic()
    expected = ase_results(MLIPCalculator(model_file()), atoms)
    assert_same_results(openmm_results(potential.createSystem(topology_of(atoms)), atoms), expected)
    system = potential.createSystem(topology_of(atoms), returnEnergyType="interaction_energy")
    expected["energy"] -= 4 * sum(STATISTICS.reference_energies)
    assert_same_results(openmm_results(system, atoms), expected)


@pytest.mark.parametrize(("platform", "tolerance"), [("Reference", 1e-7), ("CPU", 1e-3)])
def test_a_mixed_system_and_its_interpolation(model, solvated, platform, tolerance):
    topology, classical, atoms = solvated
    potential = MLPotential("mlip", modelPath=model)
    mixed = potential.createMixedSystem(topology, classical, SOLUTE, forceGroup=3)
    ends = [openmm_results(system, atoms, platform) for system in (classical, mixed)]

    (index,) = (n for n, force in enumerate(mixed.getForces()) if force.getForceGroup() == 3)
    mixed.removeForce(index)
    by_hand, own = openmm_results(mixed, atoms, platform), MLIPCalculator(model)
    by_hand["energy"] += own.get_potential_energy(atoms[SOLUTE])
    by_hand["forces"][SOLUTE] += own.get_forces(atoms[SOLUTE])
    assert_same_results(ends[1], by_hand, tolerance)

    blended = potential.createMixedSystem(topology, classical, SOLUTE, interpolate=True)
    for share in (0, 0.3, 1):
        expected = {name: (1 - share) * ends[0][name] + share * ends[1][name] for name in by_hand}
        found = openmm_results(blended, atoms, platform, lambda_interpolate=share)
        assert_same_results(found, expected, max(tolerance, 1e-4))


def test_a_cut_bond_is_capped(model, solvated):
    topology, classical, atoms = solvated
    potential = MLPotential("mlip", modelPath=model)
    info = potential.createMixedSystem(topology, classical, SOLUTE[:6], returnInfo=True)
    assert info["system"].getNumParticles() == len(atoms) + 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"modelPath": None}, "Name the model file"),
        ({"backnd": "auto"}, "Did you mean 'backend'"),
        ({"returnEnergyType": "free"}, "not 'free'"),
    ],
)
def test_mistakes_are_named(model_file, options, message):
    with pytest.raises(MLIPError, match=message):
        potential = MLPotential("mlip", **{"modelPath": model_file(), **options})
        potential.createSystem(topology_of(triclinic()))


def test_either_import_order_works_and_loads_no_torch():
    script = (
        "import sys, torchmlip.openmm_ml, openmmml; openmmml.MLPotential('mlip', modelPath='a')"
    )
    printed = succeeded(
        run(sys.executable, "-c", f"{script}; print('torch' in sys.modules)")
    ).stdout
    assert printed == "False\n"
