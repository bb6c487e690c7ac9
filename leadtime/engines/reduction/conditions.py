"""When the reduction is exact: while a sale is lost only at stock 0, and what is owed can be bought unit by unit."""

from leadtime.model.features import features, scenario_features
from leadtime.scenario.schema import Scenario

# A fee, a minimum or packs over several cycles are a feature of their own, which is not among these. Nor are
# promises past the first cycle start, or a batch that the promises force. Of the opening state, only the stock before
# ordering is then left. A shortfall in it is bought on top of the first order.
EXACT_WITH = features(
    *("max_stock", "demand_factor", "split_orders", "holding_per_period", "lost_cost", "waiting_cost"),
    *("min_order", "pack_size", "order_fee", "initial_promised", "initial_on_order"),
)
_PAPERS_RULES = features("max_stock", "holding_per_period", "initial_promised", "initial_on_order")


def is_reducible(scenario: Scenario) -> bool:
    """Whether its optimum without constraints ignores the promises, whichever engine finds it."""
    return scenario_features(scenario) <= EXACT_WITH | features("infinite_cycles", "costly_opening_stock")


def is_papers_model(scenario: Scenario) -> bool:
    """Of a reducible scenario: whether orders are for one unit, cycles are alike, and refusals cost nothing."""
    return scenario.rules.keys() <= _PAPERS_RULES
