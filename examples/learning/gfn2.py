"""The calculator of molecule.yaml."""

from tblite.ase import TBLite


def make() -> TBLite:
    return TBLite(method="GFN2-xTB", verbosity=0)
