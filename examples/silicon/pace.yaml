data:
  train: train.xyz
  test: test.xyz
model:
  architecture: pace
  preset: small
training:
  max_minutes: 1.5
output: run
