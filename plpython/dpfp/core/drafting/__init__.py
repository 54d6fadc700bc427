"""From all of a table's rows to its final plans: what repeats, what is related, the weights, and what to warn of."""
