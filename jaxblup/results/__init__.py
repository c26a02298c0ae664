"""What follows from a solution, as labelled tables: effects, predictions, tests and checks."""
