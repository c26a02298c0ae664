"""From a formula and records to a `Model`: a pytree of index and value arrays."""
