# Six normal variables in two independent groups.
problem: groups
sizes: [100, 1000, 10000, 100000, 1000000]
trials: 10
output: runs/paper
