"""The step methods: thin PyMC adapters that read a model's structure, hold tuning state and call a kernel."""

from pymc_rt.steps.gibbs import BandedGibbs
from pymc_rt.steps.langevin import RW, Mdual, Moreau, PGdec, PGdual, RWdual

__all__ = ["RW", "BandedGibbs", "Mdual", "Moreau", "PGdec", "PGdual", "RWdual"]
