"""Any finite MDP: its problem and solution, its Pyomo model, and its best threshold policy."""
