"""Learn a Box-Cox transform with optax, by differentiating through a fit."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from sklearn.datasets import load_breast_cancer

import vbmix

jax.config.update("jax_enable_x64", True)
area = load_breast_cancer().data[:, [13]]  # the standard error of the nuclei's area, very skewed
model = vbmix.StudentMixture(1, tails="fixed", df=8, background=False)
optimiser = optax.adam(0.1, b1=0.5)


def box_cox(power: jax.Array) -> jax.Array:
    return jnp.expm1(power * np.log(area)) / power


def loss(power: jax.Array) -> jax.Array:
    """Minus the bound on the density of the raw column, which includes the Jacobian."""
    fit = vbmix.fit(model, jax.random.key(0), box_cox(power), n_init=1)
    return -(fit.objective + (power - 1) * np.log(area).sum()) / len(area)


slope, power = jax.jit(jax.grad(loss)), jnp.array(0.95, float)
memory = optimiser.init(power)
for _ in range(60):
    update, memory = optimiser.update(slope(power), memory)
    power += update
print(f"Power: {power:.2f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
left.hist(area, 50)
right.hist(np.asarray(box_cox(power)), 50)
left.set(xlabel="as measured", ylabel="tumours")
right.set(xlabel=f"after the learned power, {power:.2f}")
figure.savefig("jax_pipeline.png")
