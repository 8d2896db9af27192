"""The paper's three networks and the plague in Eyam, each with its observations."""

from typing import NamedTuple

import xarray as xr

from rnxr.exact.closed_forms import death_pmf, isomers_pmf
from rnxr.io.observations import as_observations
from rnxr.model.network import Network
from rnxr.model.reactions import Reaction

__all__ = ["binding", "death", "death_pmf", "eyam", "isomers", "isomers_pmf"]


class _Example(NamedTuple):
    network: Network
    observations: xr.Dataset


def death(observed: int = 368) -> _Example:
    """The paper's Example 1: 1000 molecules decay at rate 2, and `observed` are left at time 0.5.

    Examples
    --------
    >>> import rnxr
    >>> network, observations = rnxr.examples.death()
    >>> network.reactions
    (death: S -> 0  @  c * S,)
    """
    network = Network([Reaction("S -> 0", "c", name="death")], {"c": 2}, {"S": 1000}, name="pure death")
    return _Example(network, as_observations({"time": [0.5], "S": [observed]}))


def _isomerisation() -> list[Reaction]:
    return [Reaction("S1 -> S2", "c1", name="forward"), Reaction("S2 -> S1", "c2", name="backward")]


def isomers(observed: int = 4, initial: tuple[int, int] = (10, 0), end: float = 1) -> _Example:
    """The paper's Example 2: S1 <-> S2 at rates 1 and 1.5, with S2 `observed` at time `end`.

    Examples
    --------
    >>> import rnxr
    >>> rnxr.examples.isomers(98, initial=(100, 100), end=2).network.initial
    {'S1': 100, 'S2': 100}
    """
    network = Network(_isomerisation(), {"c1": 1, "c2": 1.5}, {"S1": initial[0], "S2": initial[1]}, name="isomers")
    return _Example(network, as_observations({"time": [end], "S2": [observed]}))


def binding(observed: int = 24, initial: int = 20) -> _Example:
    """The paper's Example 3: S1 <-> S2 and S1 + S2 <-> S3, from `initial` of each, with S3 `observed` at time 1.

    The binding constant is 2 / `initial`, as if the volume grew with the counts.

    Examples
    --------
    >>> import rnxr
    >>> rnxr.examples.binding(120, initial=100).network.parameters
    {'c1': 0.5, 'c2': 1.0, 'c3': 0.02, 'c4': 1.0}
    """
    reactions = [Reaction("S1 + S2 -> S3", "c3", name="binding"), Reaction("S3 -> S1 + S2", "c4", name="unbinding")]
    parameters = {"c1": 0.5, "c2": 1, "c3": 2 / initial, "c4": 1}
    network = Network(
        _isomerisation() + reactions, parameters, dict.fromkeys(("S1", "S2", "S3"), initial), name="binding"
    )
    return _Example(network, as_observations({"time": [1], "S3": [observed]}))


def eyam() -> _Example:
    """An SIR model of the plague in Eyam in 1666, with the counts of Raggett (1982). Time is in months.

    Examples
    --------
    >>> import rnxr
    >>> rnxr.examples.eyam().observations["I"].values
    array([ 7., 14., 22., 29., 20.,  8.,  8.,  0.])
    """
    reactions = [Reaction("S + I -> 2 I", "beta", name="infection"), Reaction("I -> R", "gamma", name="removal")]
    network = Network(reactions, {"beta": 0.0196, "gamma": 3.204}, {"S": 254, "I": 7, "R": 0}, name="Eyam")
    counts = {
        "time": [0, 0.5, 1, 1.5, 2, 2.5, 3, 4],
        "S": [254, 235, 201, 153, 121, 110, 97, 83],
        "I": [7, 14, 22, 29, 20, 8, 8, 0],
    }
    return _Example(network, as_observations(counts))
