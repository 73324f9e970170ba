# python -m experiments.examples.vae_prior --config configs/vae_prior.yaml
codes: 16
epochs: 12
batch_size: 128
rate: 0.003
output: runs/vae_prior
