"""From an order log to a scenario, and back to the real orders."""
