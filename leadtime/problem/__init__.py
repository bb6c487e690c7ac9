"""What is to be solved: a scenario with its user's dynamics and edits, and the stock range to solve it on."""
