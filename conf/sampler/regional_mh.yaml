# Metropolis-Hastings with the proposal of the chain's region.
schedule: paper
family: gaussian
components: 4
kernel: regional_mh
