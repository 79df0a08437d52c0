# Elliptical slice sampling (Algorithm 1), with one Gaussian fitted during warm-up as its prior.
schedule: paper
family: gaussian
components: 1
kernel: ess
