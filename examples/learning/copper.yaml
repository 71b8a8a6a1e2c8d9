# Copper from the crystal to the liquid, labelled by effective-medium theory.
learn:
  structures: copper.xyz
  calculator: ase.calculators.emt:EMT
  temperatures: [300, 2000]
  max_labels: 150
  max_minutes: 10
output: runs/copper
