# The paper's Gaussian mixture, fitted by variational Bayes.
schedule: paper
family: gaussian
components: 4
fitter: vi
