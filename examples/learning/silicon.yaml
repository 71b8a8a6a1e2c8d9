# Silicon, labelled by Quantum ESPRESSO. See espresso.py for what that needs.
learn:
  structures: silicon.xyz
  calculator: espresso:make
  temperatures: [300, 2500]
  min_atoms: 8   # to be quick; a liquid needs 32 or more to be accurate
  max_labels: 50
  max_minutes: 25
output: runs/silicon
