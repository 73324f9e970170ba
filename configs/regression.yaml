# python -m experiments.examples.regression --config configs/regression.yaml --data DATA
missing: 0.3
epochs: 15
batch_size: 256
rate: 0.003
output: runs/regression
