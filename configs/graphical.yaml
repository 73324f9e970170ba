# A graphical model of ten variables with five states.
problem: graphical
sizes: [1000, 10000, 100000, 1000000]
trials: 10
output: runs/paper
