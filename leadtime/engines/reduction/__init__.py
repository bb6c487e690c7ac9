"""The O(TN) reduction, whose state is the stock alone."""
