"""Our mass-action networks in the tools that the speed benchmark compares with."""

import jax
import jax.numpy as jnp
import jsmfsb
import numpy as np
import rebop


def _rate(network, reaction):
    return float(network.parameters.get(reaction.rate, reaction.rate))


def rebop_paths(network, end):
    """Calls that each simulate one long path, with dense and with sparse storage."""
    model = rebop.Gillespie()
    for reaction in network.reactions:
        sides = (
            [name for name, count in side.items() for _ in range(count)]
            for side in (reaction.reactants, reaction.products)
        )
        model.add_reaction(_rate(network, reaction), *sides)
    return [lambda seed, s=sparse: model.run(network.initial, end, 1, rng=seed, sparse=s) for sparse in (False, True)]


def jsmfsb_filter(network, data, particles):
    """A call for the bootstrap filter's log-likelihood of exact counts. No reaction may need two of a species."""
    pre, post = (
        np.array([[getattr(reaction, side).get(name, 0) for name in network.species] for reaction in network.reactions])
        for side in ("reactants", "products")
    )
    start, names = jnp.array(list(network.initial.values()), float), list(network.species)
    seen = jnp.array([names.index(column) for column in data])
    data = data.sel(time=data.time > 0)

    def step(key, state, time, duration, rates):
        def hazards(counts, _time):
            return rates * jnp.array([jnp.prod(counts[row.nonzero()[0]]) for row in pre])

        model = jsmfsb.Spn(names, [r.name for r in network.reactions], pre, post, hazards, start)
        return model.step_gillespie()(key, state, time, duration)

    def log_density(state, _time, observed, _rates):
        # A finite penalty keeps its resampling defined when no particle hits.
        return jnp.where(jnp.all(state[seen] == observed), 0.0, -1e4)

    table = jnp.array(np.column_stack([data.time, *data.data_vars.values()]))
    likelihood = jsmfsb.pf_marginal_ll(particles, lambda *_: start, 0.0, step, log_density, table)
    rates = jnp.array([_rate(network, reaction) for reaction in network.reactions])
    return lambda seed: float(likelihood(jax.random.key(seed), rates))
