"""The six proximal Langevin step methods, and the chains behind them."""

from pymc_rt.steps.langevin.steps import RW, Mdual, Moreau, PGdec, PGdual, RWdual, claims

__all__ = ["RW", "Mdual", "Moreau", "PGdec", "PGdual", "RWdual", "claims"]
