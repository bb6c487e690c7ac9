"""The MDP held in memory, solved by DP and as an LP. Pyomo models, graphs and exports read the same MDP."""
