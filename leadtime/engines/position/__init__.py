"""One class with backorders: the classical model, whose state is the stock position alone."""
