# Run it beside the acetylacetone files of Batatia et al., arXiv:2205.06643.
data:
  train: train_300K.xyz
  test: test_MD_300K.xyz
model:
  architecture: gemnet
  preset: small
  variant: T   # or Q, dT, dQ
training:
  max_minutes: 15
output: runs/gemnet
