"""How a plain trader matches its resting orders with the quotes that it now wants."""


def suits(order, quote):
    price, shares = quote
    return bool(order and order.size and order.price == price and order.side * shares < 0)


def follow_quotes(orders, quotes):
    """Swap the list's orders, so that each quote gets one that rests at its price, if any does."""
    for slot, quote in enumerate(quotes):
        for other, order in enumerate(orders):
            is_free = not suits(order, quotes[other])
            if is_free and suits(order, quote) and not suits(orders[slot], quote):
                orders[slot], orders[other] = order, orders[slot]
