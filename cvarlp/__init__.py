"""Optimal static CVaR policies for tabular MDPs, with certified bounds."""

from cvarlp import gallery
from cvarlp._errors import CvarlpError, Interrupted, ModelError, ModelWarning, SolveError
from cvarlp._solution import Solution
from cvarlp._solve import solve
from cvarlp.grid._augment import AugmentedMDP, augment
from cvarlp.io._outcomes import from_outcomes
from cvarlp.model._mdp import MDP
from cvarlp.policy._policy import Policy

__version__ = "0.1.0"
