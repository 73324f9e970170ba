# A rank-2 Markov chain of eight variables with five states.
problem: markov
sizes: [1000, 10000, 100000, 1000000]
trials: 10
output: runs/paper
