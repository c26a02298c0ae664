"""A neural network for a nonlinear effect of temperature, trained with the variances of an
animal model. The network's output is taken off the response, and `reml_loss` does the rest.
"""

import argparse

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import polars as pl
from matplotlib.figure import Figure

import jaxblup as jb


def heat_stress(temperature):
    return -0.03 * np.maximum(temperature - 20, 0) ** 2 - 0.15 * np.maximum(8 - temperature, 0)


def curve(network, temperature):
    return jax.vmap(network)((jnp.asarray(temperature) - 15) / 10)


def main(animals=5000, steps=500, out="network.png"):
    population = jb.simulate_population(animals)
    temperature = np.random.default_rng(1).uniform(-5, 35, animals)
    records = population.records.with_columns(pl.col("weight") + heat_stress(temperature))
    model = jb.build_model(
        "weight ~ herd_year + sex + animal(id)", records, pedigree=population.pedigree
    )
    network = eqx.nn.MLP("scalar", "scalar", 16, 2, jax.nn.tanh, key=jax.random.key(0))
    parameters = (network, {"animal": jnp.zeros(()), "residual": jnp.zeros(())})
    optimiser = optax.adam(optax.cosine_decay_schedule(0.05, steps), b2=0.9)

    def loss(parameters, model, key):
        network, log_variances = parameters
        adjusted = model.with_response(model.y - curve(network, temperature[model.rows])[:, None])
        return jb.reml_loss(adjusted, jax.tree.map(jnp.exp, log_variances), key=key, samples=4)

    @eqx.filter_jit
    def step(parameters, state, model, key):
        updates, state = optimiser.update(eqx.filter_grad(loss)(parameters, model, key), state)
        return eqx.apply_updates(parameters, updates), state

    state = optimiser.init(eqx.filter(parameters, eqx.is_array))
    for key in jax.random.split(jax.random.key(1), steps):
        parameters, state = step(parameters, state, model, key)

    variances = {name: float(jnp.exp(value)) for name, value in parameters[1].items()}
    grid = np.linspace(-5, 35, 100)
    # The fixed effects hold the mean, so the curve is known only up to a constant.
    true, fitted = (
        x - x.mean() for x in (heat_stress(grid), np.asarray(curve(parameters[0], grid)))
    )
    figure = Figure(figsize=(5, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.plot(grid, true, label="true")
    axes.plot(grid, fitted, label="network")
    axes.set(xlabel="temperature", ylabel="effect on weight")
    axes.legend()
    figure.savefig(out)
    print(
        f"animal {variances['animal']:.2f} (true 1), residual {variances['residual']:.2f} (true 3)"
    )
    return variances, np.std(fitted - true) / np.std(true)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", default="network.png")
    main(out=parser.parse_args().out)
