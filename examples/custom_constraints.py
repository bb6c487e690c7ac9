"""Four ways to edit the LP in Pyomo. Each returns the usual solution and certificate."""

from pathlib import Path

import pyomo.environ as pyo

import leadtime

scenario = leadtime.load(Path(__file__).with_name("paper.toml"))

# 1. Named expected quantities: those who pay more get delivery now at least 2.5 times as often.
model = leadtime.build(scenario)
now = model.expected["immediate_rate", "short"], model.expected["immediate_rate", "long"]
model.priority = pyo.Constraint(expr=now[0] >= 2.5 * now[1])
print(leadtime.solve_model(model), end="\n\n")

# 2. Occupancy variables by period, state and action: at most one promise in the first four periods.
model = leadtime.build(scenario)
early = [model.flow[t, state, action] for t, state, action in model.pairs if t <= 4 and action == "promise"]
model.few_early_promises = pyo.Constraint(expr=sum(early) <= 1)
print(leadtime.solve_model(model), end="\n\n")

# 3. A variable of your own: promised units travel on whole trucks, 2 to a truck, at 8 a truck.
model = leadtime.build(scenario)
model.trucks = pyo.Var(domain=pyo.NonNegativeIntegers)
model.room = pyo.Constraint(expr=model.expected["promised_units"] <= 2 * model.trucks)
model.profit.expr -= 8 * model.trucks
print(leadtime.solve_model(model), end="\n\n")

# 4. A new measure, as a function of period, state and action: periods that start with an empty shelf.
model = leadtime.build(scenario)
empty = leadtime.add_measure(model, "empty_periods", lambda t, state, action: action == "wait" and state.stock == 0)
model.rarely_empty = pyo.Constraint(expr=empty <= 0.5)
print(leadtime.solve_model(model))
