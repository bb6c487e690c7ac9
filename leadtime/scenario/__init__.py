"""What the user describes: costs, customers, constraints, and the arrivals that follow from them."""
