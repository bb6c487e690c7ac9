"""The measures that a constraint can name, each with its traits. model/measures.py says what each one counts."""

from dataclasses import dataclass


@dataclass(frozen=True)
class MeasureTraits:
    """What other code must know of a measure.

    Attributes:
        per_class: It can be asked of a single class.
        is_rate: It lies between 0 and 1.
        is_service: More of it is better, so a frontier traces a minimum.
        is_money: It counts money, so amounts can cancel and a total of 0 does not mean "never".
        grows_with_stock: Stock that never sells adds to it without end.
        follows_misses: The state must remember whether a unit was missed in this cycle.
    """

    per_class: bool = False
    is_rate: bool = False
    is_service: bool = False
    is_money: bool = False
    grows_with_stock: bool = False
    follows_misses: bool = False


MEASURES = {
    "fill_rate": MeasureTraits(per_class=True, is_rate=True, is_service=True),
    "immediate_rate": MeasureTraits(per_class=True, is_rate=True, is_service=True),
    "promised_units": MeasureTraits(per_class=True),
    "cycle_service": MeasureTraits(per_class=True, is_rate=True, is_service=True, follows_misses=True),
    "leftover": MeasureTraits(grows_with_stock=True),
    "stockout_probability": MeasureTraits(is_rate=True),
    "purchase_spend": MeasureTraits(is_money=True, grows_with_stock=True),
}
