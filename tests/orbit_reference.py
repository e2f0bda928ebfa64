"""Published and independently computed values that orbit fits are held to."""

import numpy as np
from scipy import stats

HR8799 = {"mass": (1.52, 0.15), "parallax": (24.2175, 0.0881), "systemic_rv": (-12.6, 1.4), "coplanar": True}

# 16th, 50th and 84th percentiles for b and c, on which a separate NUTS and ensemble code agree.
WITH_RVS = {
    "sma1": (63.3, 68.8, 72.3),
    "sma2": (39.4, 42.2, 45.3),
    "ecc1": (0.020, 0.071, 0.160),
    "ecc2": (0.011, 0.038, 0.090),
    "inc1": (18.1, 23.3, 29.1),
    "pan1": (60.3, 72.7, 110.7),
    "gamma": (-11.40, -10.84, -10.13),
    "mtot": (1.404, 1.494, 1.600),
}
WITHOUT_RVS = {
    "sma1": (61.9, 67.8, 73.9),
    "sma2": (38.3, 41.3, 46.4),
    "ecc1": (0.038, 0.121, 0.207),
    "ecc2": (0.022, 0.071, 0.164),
    "inc1": (14.0, 22.3, 30.1),
    "mtot": (1.38, 1.50, 1.63),
}

# Values and errors: from a run of orvara on its own files, and from Lacour et al. 2021.
HD4747 = {"mjup1": (66.9, 1.8), "sma1": (10.11, 0.25), "ecc1": (0.7353, 0.0026), "inc1": (49.5, 1.4)}
BETA_PIC = {"mjup2": (8.89, 0.75), "sma2": (2.68, 0.02), "ecc2": (0.32, 0.02), "sma1": (9.93, 0.03)}

PRIORS = {
    "sma": stats.loguniform(1e-3, 1e7).cdf,
    "ecc": stats.uniform(0, 1).cdf,
    "inc": lambda inc: (1 - np.cos(np.radians(inc))) / 2,
    "aop": stats.uniform(0, 360).cdf,
    "pan": stats.uniform(0, 360).cdf,
    "tau": stats.uniform(0, 1).cdf,
    "mtot": stats.norm(*HR8799["mass"]).cdf,
    "plx": stats.norm(*HR8799["parallax"]).cdf,
    "gamma": stats.norm(*HR8799["systemic_rv"]).cdf,
}


def offsets(fit, reference):
    """For each parameter, the worst of its three percentiles' offsets, over the reference's 68% width."""
    found = {name: (s.q16, s.median, s.q84) for name, s in fit.summary.items()}
    return {name: np.abs(np.subtract(found[name], q)).max() / (q[2] - q[0]) for name, q in reference.items()}


def distance(draws, cdf):
    """The largest gap between the draws' distribution and ``cdf``."""
    return stats.kstest(np.ravel(draws), cdf, method="asymp").statistic
