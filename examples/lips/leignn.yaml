# Run it beside frames of Li6.75P3S11 (Batzner et al., Nat. Commun. 13, 2453 (2022)).
data:
  train: lips.xyz
model:
  architecture: leignn
  preset: small
  forces: gradient   # or direct
training:
  max_minutes: 5
output: runs/lips
