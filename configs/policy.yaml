# python -m experiments.examples.policy --config configs/policy.yaml
steps: 1000
batch_size: 32
rate: 0.003
bonus: 0.15
