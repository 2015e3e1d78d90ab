"""The public steps. Importing this makes them known to a plain `pm.sample()`."""

from pymc_rt.steps import choice, gibbs, langevin
from pymc_rt.steps.gibbs import BandedGibbs
from pymc_rt.steps.langevin import RW, Mdual, Moreau, PGdec, PGdual, RWdual

# For a plain `pm.sample()`. Where two claim a variable, the later one has it.
choice.register(PGdual, langevin.claims)
choice.register(BandedGibbs, gibbs.claims)

__all__ = ["RW", "BandedGibbs", "Mdual", "Moreau", "PGdec", "PGdual", "RWdual"]
