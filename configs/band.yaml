# Six normal variables with a band covariance.
problem: band
sizes: [100, 1000, 10000, 100000, 1000000]
trials: 10
output: runs/paper
