# Distils SevenNet-0 into a fast model of Li-P-S. start.xyz is your structure.
#   mlip-deploy import-sevennet 7net-0 -o 7net-0.pt
learn:
  structures: start.xyz
  calculator: 7net-0.pt
  temperatures: [300, 900]
  lone_atoms: false   # the teacher has seen none
  max_labels: 400
  max_minutes: 20
model:
  channels: 16   # half the default, for speed
output: runs/lips
