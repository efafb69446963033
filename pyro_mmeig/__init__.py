"""Expected information gain and experimental design for Pyro models."""

from pyro_mmeig.api import eig, estimate, mla_eig, mnis_eig
from pyro_mmeig.design.candidates import best_design
from pyro_mmeig.design.gradient import optimize_design
from pyro_mmeig.design.result import DesignResult
from pyro_mmeig.design.sequential import SequentialDesign
from pyro_mmeig.design.subsets import select_measurements
from pyro_mmeig.errors import EIGError, EIGWarning
from pyro_mmeig.guides.auto import AutoMultimodalLaplace
from pyro_mmeig.guides.oed import oed_guide
from pyro_mmeig.posterior.modes import required_starts
from pyro_mmeig.results import EIGEstimate

__all__ = [
    "AutoMultimodalLaplace",
    "DesignResult",
    "EIGError",
    "EIGEstimate",
    "EIGWarning",
    "SequentialDesign",
    "best_design",
    "eig",
    "estimate",
    "mla_eig",
    "mnis_eig",
    "oed_guide",
    "optimize_design",
    "required_starts",
    "select_measurements",
]
