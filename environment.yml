# torchmlip beside conda-forge's pytorch, openmm-torch and LAMMPS. docs/installation.md has the steps.
name: torchmlip
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.11
  - pytorch-cpu=2.10  # the version that openmm-torch is built for; pytorch-gpu for a GPU
  - openmm-torch=1.5.1=cpu*
  - openmm=8.5
  - lammps=2025.07.22=cpu*openmpi*
  # For the build
  - cxx-compiler
  - cmake
  - ninja
  - pip
  - pybind11
  - pip:
      - scikit-build-core>=1.2
