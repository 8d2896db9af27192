"""Infer the hidden state of a stochastic reaction network from snapshots of some of its counts."""

from rnxr._version import __version__
from rnxr.model.errors import ImpossibleObservation, UnreliableEstimate
from rnxr.model.network import Network
from rnxr.model.reactions import Event, Reaction
