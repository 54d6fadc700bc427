"""Which released rows a leak's rows come from: a file for each way of telling."""
