"""Expected information gain and experimental design for Pyro models."""

from pyro_mmeig.api import eig, estimate, mla_eig, mnis_eig
from pyro_mmeig.errors import EIGError, EIGWarning
from pyro_mmeig.posterior.modes import required_starts
from pyro_mmeig.results import EIGEstimate
