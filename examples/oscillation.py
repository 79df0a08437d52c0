"""A NumPy black box with an angle and two modes: readings once a second cannot tell frequency f from 1 - f.

rgess --config-dir examples/conf target=oscillation
"""

import numpy as np


def log_prob(x, time, signal, noise=0.5):
    amplitude, frequency, phase = x
    fitted = amplitude * np.cos(2 * np.pi * frequency * time + phase)
    return -0.5 * np.sum(((signal - fitted) / noise) ** 2)
