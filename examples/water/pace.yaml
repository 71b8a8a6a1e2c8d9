# Run it beside the water frames of Wang et al., Comput. Phys. Commun. 228, 178 (2018).
data:
  train: train.xyz
  valid: 0.03
  test: test.xyz
model:
  architecture: pace
  preset: small
training:
  batch_size: 1
  max_minutes: 5
output: runs/water
