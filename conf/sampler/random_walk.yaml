# Random-walk Metropolis.
schedule: paper
family: gaussian
components: 1
kernel: random_walk
