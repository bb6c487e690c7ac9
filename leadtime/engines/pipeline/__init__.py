"""One class that cannot wait, and a supplier who takes time: the classical lost-sales model."""
