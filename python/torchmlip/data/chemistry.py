"""Tabulated properties of the elements, for what the training frames leave open."""

import numpy as np
from ase.data import atomic_numbers, chemical_symbols

# eV per atom, from the element's standard state to free atoms (Kittel, Introduction to Solid State
# Physics, 8th edition; for H, half the bond energy of H₂), and Pauling's electronegativity.
TABLE = """
H 2.26 2.20  He 0.001 0  Li 1.63 0.98  Be 3.32 1.57  B 5.81 2.04  C 7.37 2.55  N 4.92 3.04
O 2.60 3.44  F 0.84 3.98  Ne 0.02 0  Na 1.11 0.93  Mg 1.51 1.31  Al 3.39 1.61  Si 4.63 1.90
P 3.43 2.19  S 2.85 2.58  Cl 1.40 3.16  Ar 0.08 0  K 0.93 0.82  Ca 1.84 1.00  Sc 3.90 1.36
Ti 4.85 1.54  V 5.31 1.63  Cr 4.10 1.66  Mn 2.92 1.55  Fe 4.28 1.83  Co 4.39 1.88  Ni 4.44 1.91
Cu 3.49 1.90  Zn 1.35 1.65  Ga 2.81 1.81  Ge 3.85 2.01  As 2.96 2.18  Se 2.46 2.55  Br 1.22 2.96
Kr 0.12 0  Rb 0.85 0.82  Sr 1.72 0.95  Y 4.37 1.22  Zr 6.25 1.33  Nb 7.57 1.60  Mo 6.82 2.16
Tc 6.85 1.90  Ru 6.74 2.20  Rh 5.75 2.28  Pd 3.89 2.20  Ag 2.95 1.93  Cd 1.16 1.69  In 2.52 1.78
Sn 3.14 1.96  Sb 2.75 2.05  Te 2.19 2.10  I 1.11 2.66  Xe 0.16 0  Cs 0.80 0.79  Ba 1.90 0.89
La 4.47 1.10  Ce 4.32 1.12  Pr 3.70 1.13  Nd 3.40 1.14  Sm 2.14 1.17  Eu 1.86 1.20  Gd 4.14 1.20
Tb 4.05 1.10  Dy 3.04 1.22  Ho 3.14 1.23  Er 3.29 1.24  Tm 2.42 1.25  Yb 1.60 1.10  Lu 4.43 1.27
Hf 6.44 1.30  Ta 8.10 1.50  W 8.90 2.36  Re 8.03 1.90  Os 8.17 2.20  Ir 6.94 2.20  Pt 5.84 2.28
Au 3.81 2.54  Hg 0.67 2.00  Tl 1.88 1.62  Pb 2.03 1.87  Bi 2.18 2.02  Po 1.50 2.00  Rn 0.20 0
Ra 1.66 0.90  Ac 4.25 1.10  Th 6.20 1.30  U 5.55 1.38  Np 4.73 1.36  Pu 3.60 1.28  Am 2.73 1.13
Cm 3.99 1.28
"""
UNLISTED = (3.0, 1.3)  # as a typical lanthanide or actinide
DIATOMIC = ("H", "N", "O", "F", "Cl", "Br", "I")
DIMER_PER_COHESION = 0.7  # for other elements; Cu₂ has 0.58, Si₂ 0.69 and C₂ 0.84
# eV per atom and squared difference of electronegativity. It gives the heats of formation of H₂O,
# NaCl, MgO and Li₃PS₄ to about a half.
IONIC_BINDING = 1.3


def read_table() -> np.ndarray:
    values, words = np.tile(UNLISTED, (len(chemical_symbols), 1)), TABLE.split()
    for symbol, *row in zip(words[::3], words[1::3], words[2::3], strict=True):
        values[atomic_numbers[symbol]] = [float(word) for word in row]
    return values


COHESIVE_ENERGIES, ELECTRONEGATIVITIES = read_table().T  # by atomic number


def squared_polarities(numbers: list[int]) -> np.ndarray:
    """[elements, elements]; noble gases have none."""
    values = ELECTRONEGATIVITIES[numbers]
    return np.subtract.outer(values, values) ** 2 * (np.outer(values, values) > 0)


def binding_energies(numbers: list[int], fractions: np.ndarray) -> np.ndarray:
    """An estimate in eV per atom, positive, by row of `fractions` [compositions, elements]."""
    ionic = np.einsum("ca,ab,cb->c", fractions, squared_polarities(numbers), fractions)
    return fractions @ COHESIVE_ENERGIES[numbers] + IONIC_BINDING * ionic


def bond_energies(numbers: list[int]) -> np.ndarray:
    """An estimate of each dimer's, [elements, elements] in eV, after Pauling."""
    is_diatomic = np.isin(numbers, [atomic_numbers[name] for name in DIATOMIC])
    own = COHESIVE_ENERGIES[numbers] * np.where(is_diatomic, 2, DIMER_PER_COHESION)
    return np.sqrt(np.outer(own, own)) + np.minimum(0.5 * squared_polarities(numbers), 2.5)
