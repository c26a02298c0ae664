"""Solutions as labelled tables."""
