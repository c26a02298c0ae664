"""Random keys of any kind, as the one kind whose draws do not depend on how they are batched."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, UInt32

from jaxblup.exceptions import InputError

_THREEFRY = "threefry2x32"


def from_words(words: UInt32[Any, " 2"]) -> PRNGKeyArray:
    return jax.random.wrap_key_data(jax.device_put(words), impl=_THREEFRY)


def words_of(key: PRNGKeyArray) -> UInt32[Array, " 2"]:
    """A threefry key's own two words. Those of another kind are hashed into two."""
    try:
        words = jax.random.key_data(key)
    except TypeError:
        words = None
    if words is None or words.ndim != 1:
        raise InputError("The key must be one random key, as from jax.random.key(seed).")
    if len(words) == 2:
        return words
    hashed = from_words(jnp.zeros(2, jnp.uint32))
    for word in words:
        hashed = jax.random.fold_in(hashed, word)
    return jax.random.key_data(hashed)
