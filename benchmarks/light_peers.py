"""The classical and linear potentials of error_and_time.py: loaded, or fitted to the same frames.

None is tuned. Each function returns the lines of LAMMPS input that use the potential.
"""

import contextlib
import sysconfig
from pathlib import Path

import ase.io
from ase import Atoms
from workloads import HERE, output_of

SHIPPED = Path(sysconfig.get_path("purelib")) / "lammps/share/lammps/potentials"
MTP_ITERATIONS = 100
POD_TERMS = {
    "bessel_polynomial_degree": 4,
    "inverse_polynomial_degree": 8,
    "twobody_number_radial_basis_functions": 10,
    "threebody_number_radial_basis_functions": 8,
    "threebody_angular_degree": 5,
    "fourbody_number_radial_basis_functions": 4,
    "fourbody_angular_degree": 3,
    **{f"{n}body_number_radial_basis_functions": 0 for n in ("five", "six", "seven")},
}


def classical(element: str) -> str:
    """Tersoff (1988), or the EAM of Mishin et al. (2001)."""
    style, name = {"Si": ("tersoff", "Si.tersoff"), "Cu": ("eam/alloy", "Cu_mishin1.eam.alloy")}[
        element
    ]
    return f'pair_style {style}\npair_coeff * * "{SHIPPED / name}" {element}'


def snap(element: str, is_quadratic: bool) -> str:
    """As Zuo et al. fitted it."""
    stem = SHIPPED / f"{element}_Zuo_JPCA2020{'.quadratic' * is_quadratic}"
    return f'pair_style snap\npair_coeff * * "{stem}.snapcoeff" "{stem}.snapparam" {element}'


def write_settings(path: str, settings: dict[str, object]) -> None:
    Path(path).write_text("".join(f"{key} {value}\n" for key, value in settings.items()))


def pod(element: str, frames: list[Atoms], folder: Path) -> str:
    if not (folder / "pod_coefficients.pod").exists():
        with contextlib.chdir(folder):
            Path("pod-frames").mkdir(exist_ok=True)
            ase.io.write("pod-frames/train.xyz", frames)
            shape = {"species": element, "pbc": "1 1 1", "rin": 1.0, "rcut": 5.0}
            write_settings("terms.pod", shape | POD_TERMS)
            data = {"file_format": "extxyz", "file_extension": "xyz"}
            data |= {"path_to_training_data_set": "pod-frames", "basename_for_output_files": "pod"}
            write_settings("data.pod", data | {"fitting_weight_energy": 100})
            Path("in.pod").write_text("units metal\nfitpod terms.pod data.pod\n")
            output_of("lmp", "-in", "in.pod", "-log", "none")
    files = f'"{folder}/terms.pod" "{folder}/pod_coefficients.pod"'
    return f"pair_style pod\npair_coeff * * {files} {element}"


def ace(element: str, frames: Path, functions: int, folder: Path, conda: Path) -> str:
    if not (path := folder / f"ace-{functions}.yace").exists():
        output_of(conda / "bin/python", HERE / "peer_ace.py", frames, functions, path)
    return f'pair_style pace\npair_coeff * * "{path}" {element}'


def as_cfg(atoms: Atoms) -> str:
    def lines(rows: list[list[float]]) -> str:
        return "\n".join(" ".join(map(str, row)) for row in rows)

    pairs = zip(atoms.positions.tolist(), atoms.get_forces().tolist(), strict=True)
    rows = [[number, 0, *x, *force] for number, (x, force) in enumerate(pairs, 1)]
    return (
        f"BEGIN_CFG\nSize\n{len(atoms)}\nSupercell\n{lines(atoms.cell.array.tolist())}\n"
        f"AtomData: id type cartes_x cartes_y cartes_z fx fy fz\n{lines(rows)}\n"
        f"Energy\n{atoms.get_potential_energy()}\nEND_CFG\n"
    )


def mtp(frames: list[Atoms], folder: Path, conda: Path) -> str:
    """Of level 8, the one untrained MTP that a package has. Its 26 weights need few frames."""
    if not (path := folder / "fitted.mtp").exists():
        template = next(conda.glob("lib/python*/site-packages/maml/apps/pes/params/08g.mtp"))
        # One element, from 2 to 5 Å, with 8 radial functions.
        (untrained := folder / "untrained.mtp").write_text(template.read_text() % (1, 2, 5, 8))
        (folder / "train.cfg").write_text("".join(map(as_cfg, frames[::4])))
        options = [f"--save_to={path}", f"--iteration_limit={MTP_ITERATIONS}"]
        options += ["--force_weight=1", "--stress_weight=0"]
        output_of(conda / "bin/mlp", "train", untrained, folder / "train.cfg", *options)
    return f"pair_style mlip load_from={path}\npair_coeff * *"
