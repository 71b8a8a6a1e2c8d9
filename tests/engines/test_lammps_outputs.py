"""Units, virials, hybrids and committees, for each architecture."""

import numpy as np
import pytest
import torchmlip
from ase import Atoms
from support.engines import (
    LAMMPS_BAR,
    Partial,
    ase_results,
    assert_same_results,
    lammps_input,
    lammps_results,
    lammps_system,
    pair_lines,
    read_snapshot,
    run_lammps,
    snapshot,
)
from support.models import DEFAULT_CASES, randomised
from support.programs import succeeded
from support.structures import ELEMENTS, corner, ethanol, thin, triclinic
from torchmlip.ase import MLIPCalculator
from torchmlip.deployment.build import export

pytest.importorskip("lammps")

KILOCALORIES = 23.06054783  # per mole, in one eV
NINE = ([0, 1, 2, 0, 0, 1, 1, 2, 2], [0, 1, 2, 1, 2, 2, 0, 0, 1])  # LAMMPS's order
each_architecture = pytest.mark.parametrize("case", DEFAULT_CASES)


@each_architecture
def test_the_virial_is_the_slope_of_the_energy_under_strain(lammps, model_file, case):
    atoms, step = triclinic(), 1e-5
    lammps.commands_string(f"""{lammps_input(atoms, model_file(case))}
compute virial all pressure NULL virial
thermo_style custom pe c_virial[*]
run 0""")
    found = lammps.numpy.extract_compute("virial", 0, 1) * LAMMPS_BAR * atoms.get_volume()

    def energy(row, column, size):
        strain, strained = np.eye(3), atoms.copy()
        strain[column, row] += size  # the cell stays lower triangular
        strained.set_cell(atoms.cell @ strain, scale_atoms=True)
        lammps.commands_string(f"clear\n{lammps_input(strained, model_file(case))}\nrun 0")
        return lammps.get_thermo("pe")

    slopes = [(energy(*at, step) - energy(*at, -step)) / (2 * step) for at in np.array(NINE).T[:6]]
    assert np.abs(found).min() > 1e-4
    np.testing.assert_allclose(found, -np.array(slopes), rtol=1e-5, atol=2e-6)


@each_architecture
def test_the_centroid_virial_is_the_same_on_any_grid_and_sums_to_the_total(
    model_file, tmp_path, case
):
    atoms, tables = triclinic(), []
    script = f"""{lammps_input(atoms, model_file(case))}
compute nine all centroid/stress/atom NULL virial
dump nine all custom 1 nine c_nine[*]
dump_modify nine sort id format float %.17g
run 0"""
    for ranks in (1, 2):
        succeeded(run_lammps(tmp_path, script, ranks))
        tables.append(np.loadtxt(tmp_path / "nine", skiprows=9) * LAMMPS_BAR)
    np.testing.assert_allclose(tables[1], tables[0], atol=1e-9)
    assert np.abs(tables[0][:, 3:6] - tables[0][:, 6:]).max() > 1e-4
    total = torchmlip.load(model_file(case)).predict(atoms)["stress"] * atoms.get_volume()
    np.testing.assert_allclose(tables[0].sum(0), total[NINE], atol=1e-9)


def test_the_heat_flux_of_one_layer_is_exact(lammps, tmp_path):
    path, atoms = tmp_path / "m.pt", ethanol()
    export(randomised({"architecture": "leignn", "layers": 1}), path, "float64", ELEMENTS)
    atoms.center(vacuum=3.0)
    velocities = np.random.default_rng(0).normal(size=(len(atoms), 3))
    lines = [f"set atom {n} vx {x} vy {y} vz {z}" for n, (x, y, z) in enumerate(velocities, 1)]
    lammps.commands_string(lammps_input(atoms, path))
    lammps.commands_list(lines)
    lammps.commands_string("""compute ke all ke/atom
compute pe all pe/atom
compute nine all centroid/stress/atom NULL virial
compute flux all heat/flux ke pe nine
thermo_style custom c_flux[*]
run 0""")
    flux = lammps.numpy.extract_compute("flux", 0, 1)

    model, step = torchmlip.load(path), 1e-5
    later, earlier = (
        model.predict(Atoms(atoms.numbers, atoms.positions + time * velocities))["energies"]
        for time in (step, -step)
    )
    powers = (later - earlier) / (2 * step) + (model.predict(atoms)["forces"] * velocities).sum(1)
    assert np.abs(flux[:3] - flux[3:]).min() > 1e-3
    np.testing.assert_allclose(flux[:3] - flux[3:], powers @ atoms.positions, atol=1e-5)


@each_architecture
def test_real_units(model_file, tmp_path, case):
    job = (triclinic(), ELEMENTS, pair_lines(model_file(case), ELEMENTS))
    real = lammps_results(tmp_path, [job], unit_style="real")[0]
    found = {name: real[name] / KILOCALORIES for name in ("energy", "energies", "forces")}
    found |= {name: real[name] * 1.01325 for name in ("stress", "stresses")}  # atm to bar
    for name, expected in ase_results(MLIPCalculator(model_file(case)), triclinic()).items():
        if name in found:
            tolerance = 1e-6 if "stress" in name else 1e-9  # LAMMPS's constants have 8 digits
            np.testing.assert_allclose(found[name], expected, rtol=tolerance, atol=1e-10)


@each_architecture
def test_a_thin_cell_equals_its_copies_with_any_threads(model_file, tmp_path, case):
    jobs = [
        (thin().repeat(copies), ELEMENTS, pair_lines(model_file(case), ELEMENTS, f"threads {n}"))
        for copies, n in ((1, 1), (3, 1), (1, 2), (3, 2))
    ]
    first, *others = lammps_results(tmp_path, jobs, 2)
    for found in others:
        np.testing.assert_allclose(found["energies"][-3:], first["energies"], rtol=0, atol=1e-9)
        np.testing.assert_allclose(found["stress"], first["stress"], rtol=0, atol=1e-9)


@each_architecture
def test_float32_resolves_a_small_move_among_a_thousand_atoms(lammps, model_file, case):
    script = lammps_input(triclinic(), model_file(case, "float32")) + "\nreplicate 5 4 4\nrun 0"
    lammps.commands_string(script)
    forces = lammps.numpy.extract_atom("f")[:960].copy()
    index, axis = np.unravel_index(np.abs(forces).argmax(), forces.shape)
    energy, move = lammps.get_thermo("pe"), 0.001 * np.eye(3)[axis]
    lammps.commands_string(f"""group one id {lammps.numpy.extract_atom("id")[index]}
displace_atoms one move {" ".join(map(str, move))}
run 0""")
    assert energy < -9e5  # float32 steps by 0.06 eV there
    assert lammps.get_thermo("pe") - energy == pytest.approx(-move @ forces[index], rel=0.1)


@each_architecture
def test_hybrids(model_file, tmp_path, case):
    ours, other, atoms = model_file(case), model_file("contract"), triclinic()
    styles = [
        "pair_style lj/cut 7\npair_coeff * * 0.01 1.0",
        *(
            f"pair_style hybrid/overlay {order}\n"
            f"pair_coeff * * lj/cut 0.01 1.0\npair_coeff * * torchmlip {ours} H C O"
            for order in ("lj/cut 7 torchmlip", "torchmlip threads 1 lj/cut 7")
        ),
        f"pair_style hybrid/scaled 0.25 mlip 0.75 mlip\n"
        f"pair_coeff * * mlip 1 {ours} H C O\npair_coeff * * mlip 2 {other} H C O",
        f"pair_style hybrid mlip mlip zero 6.5\npair_coeff * * mlip 1 {ours} NULL C O\n"
        f"pair_coeff * * mlip 2 {other} H NULL NULL\npair_coeff 1 2* zero",
        f"{pair_lines(ours, ELEMENTS)}\ngroup light type 1\nneigh_modify exclude group light all",
    ]
    jobs = [(atoms, ELEMENTS, lines) for lines in styles]
    lj, *overlaid, scaled, parted, excluded = lammps_results(tmp_path, jobs, 2)
    first, second = (ase_results(MLIPCalculator(path), atoms) for path in (ours, other))
    for found in overlaid:
        assert_same_results(found, {name: lj[name] + first[name] for name in lj})
    mixed = {name: 0.25 * first[name] + 0.75 * second[name] for name in lj}
    assert_same_results(scaled, mixed)

    heavy = atoms.numbers > 1
    for found, path, own in (
        (parted, ours, heavy),
        (parted, other, ~heavy),
        (excluded, ours, heavy),
    ):
        rows = {name: found[name][own] for name in ("forces", "energies", "stresses")}
        expected = ase_results(MLIPCalculator(path), atoms[own])
        assert_same_results(Partial(("energy", "stress"), **rows), expected)
    assert not excluded["energies"][~heavy].any()


@each_architecture
def test_a_committee_moves_by_its_mean_and_reports_its_spread(model_file, tmp_path, case):
    torchmlip.deploy(model_file("mace-late_envelope"), tmp_path / "m.pt", elements=["O", "H", "C"])
    files, script = [model_file(case), model_file("contract"), tmp_path / "m.pt"], ""
    structures = {"metal": corner(), "real": triclinic()}
    for units, atoms in structures.items():
        script += f"""clear
units {units}
{lammps_system(atoms, ELEMENTS)}
{pair_lines(" ".join(map(str, files)), ELEMENTS)}
fix spread all pair 1 mlip deviation 0
compute spread all pair mlip
thermo_style custom pe c_spread[*]
run 0
print "$(c_spread[1]:%.17g) $(c_spread[2]:%.17g) $(c_spread[3]:%.17g)" file {units}.summary
{snapshot(units, "f_spread")}"""
    succeeded(run_lammps(tmp_path, script, 2))
    for (units, atoms), scale in zip(structures.items(), (1, KILOCALORIES), strict=True):
        members = [torchmlip.load(file).predict(atoms) for file in files]
        spread = np.sqrt(np.var([m["forces"] for m in members], axis=0).sum(1))
        summary = [spread.max(), spread.mean(), np.std([m["energy"] for m in members])]
        dumped, found = read_snapshot(tmp_path, units)
        found |= {
            "spread": dumped.arrays["f_spread"].ravel(),
            "summary": np.loadtxt(tmp_path / f"{units}.summary"),
        }
        expected = ase_results(MLIPCalculator(files), atoms) | {
            "spread": spread,
            "summary": summary,
        }
        for name, values in found.items():
            np.testing.assert_allclose(values / scale, expected[name], rtol=1e-9, atol=1e-9)
