# python -m experiments.examples.labels --config configs/labels.yaml --data DATA
name: yeast
adapt_after: [1, 2, 4]
epochs: 40
batch_size: 64
rate: 0.001
output: runs/labels
