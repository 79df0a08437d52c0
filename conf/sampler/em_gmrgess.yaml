# The paper's Gaussian mixture, fitted by EM.
schedule: paper
family: gaussian
components: 4
