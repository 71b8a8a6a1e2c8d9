# Run it beside frames of Li6.75P3S11 (Batzner et al., Nat. Commun. 13, 2453 (2022)).
data:
  train: lips.xyz
model:
  architecture: leignn
  preset: small
  n_radial: 8        # 200 frames leave finer filters free to make holes
  forces: gradient   # or direct
training:
  max_minutes: 3
output: runs/lips
