"""A covariance structure of your own, whose parameter REML estimates with the variances."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxblup as jb


class Autoregressive(jb.Covariance):  # K[i, j] = correlation ** |i − j|
    correlation: jax.Array = jb.parameter(-1, 1)
    plots: int = eqx.field(static=True)
    size = property(lambda self: self.plots)

    def colour(self, z):
        def step(previous, deviate):
            value = self.correlation * previous + jnp.sqrt(1 - self.correlation**2) * deviate
            return value, value

        return jnp.concatenate([z[:1], jax.lax.scan(step, z[0], z[1:])[1]])

    def diagonal(self):
        return jnp.ones(self.plots)


def main(plots=300):
    records = {"plot": np.arange(plots), "variety": np.arange(plots) % 20, "y": np.ones(plots)}
    own = {"field": (records["plot"], Autoregressive(0.1, plots))}  # 0.1 is only the start
    formula = 'y ~ iid(variety) + related(plot, name="field")'
    model = jb.build_model(formula, records, structures=own)
    truth = {"variety": 1.0, "field": 2.0, "field.correlation": 0.8, "residual": 0.5}
    return jb.reml(model.with_response(jb.simulate(model, truth, key=jax.random.key(0)).y))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(main())
