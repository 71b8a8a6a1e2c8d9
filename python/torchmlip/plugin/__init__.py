"""`mlip build-plugin`: the pair style, compiled for a LAMMPS that pip did not install."""
