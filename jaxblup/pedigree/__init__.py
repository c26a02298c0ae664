"""From ids to ordered, checked index arrays; inbreeding; the two sweeps."""
