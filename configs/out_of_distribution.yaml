# python -m experiments.examples.out_of_distribution --config configs/out_of_distribution.yaml
known: [[0, 1, 2, 3, 4, 5], [4, 5, 6, 7, 8, 9], [0, 2, 4, 6, 8, 9]]
features: 64
epochs: 10
batch_size: 128
rate: 0.002
output: runs/out_of_distribution
