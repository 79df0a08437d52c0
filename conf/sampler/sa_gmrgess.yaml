# The paper's Gaussian mixture, fitted by stochastic approximation.
schedule: paper
family: gaussian
components: 4
fitter: sa
refit_every: 1
