# The paper's grouped Gaussian, its variables shuffled. Variables 1 and 4 are independent of the rest.
problem: groups
sizes: [100000]
output: runs/demo
