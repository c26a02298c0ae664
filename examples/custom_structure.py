"""A covariance structure of your own: plots along a row, with first-order autocorrelation."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxblup as jb


class Autoregressive(jb.Covariance):
    """K[i, j] = correlation ** |i − j|."""

    correlation: jax.Array
    plots: int = eqx.field(static=True)

    @property
    def size(self):
        return self.plots

    def colour(self, z):
        def step(previous, deviate):
            value = self.correlation * previous + jnp.sqrt(1 - self.correlation**2) * deviate
            return value, value

        return jnp.concatenate([z[:1], jax.lax.scan(step, z[0], z[1:])[1]])

    def diagonal(self):
        return jnp.ones(self.plots)


def main(plots=300):
    records = {"plot": np.arange(plots), "variety": np.arange(plots) % 20, "y": np.ones(plots)}
    field = (np.arange(plots), Autoregressive(jnp.array(0.8), plots))
    model = jb.build_model(
        'y ~ iid(variety) + related(plot, name="field")', records, structures={"field": field}
    )
    truth = {"variety": 1.0, "field": 2.0, "residual": 0.5}
    model = model.with_response(jb.simulate(model, truth, key=jax.random.key(0)).y)
    fit = jb.reml(model)
    print(fit)
    return fit


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
