"""A colleague's rule of thumb, for `leadtime check examples/quarter.toml examples/colleague.py:policy`."""

TARGET = 18  # the stock to aim for, once all promises are kept
KEPT_BACK = 6  # for customers who cannot wait


def policy(period, state, allowed):
    if period == 0:
        wanted = TARGET - state.stock + sum(state.promised)
        return min(allowed, key=lambda quantity: abs(quantity - wanted))
    if "deliver" in allowed and state.stock > KEPT_BACK:
        return "deliver"
    return next(answer for answer in ("promise", "promise 2", "deliver", "decline") if answer in allowed)
