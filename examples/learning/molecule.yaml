# N-methylacetamide, labelled by GFN2-xTB. It needs `pip install tblite`.
learn:
  structures: ../openmm/methylacetamide.pdb
  calculator: gfn2:make
  temperatures: [300, 1000]   # beyond the 800 K at which it is to run
  max_labels: 400
  max_minutes: 10
output: runs/molecule
