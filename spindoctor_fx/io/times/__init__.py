"""What follows from a result's sequences together: time dependence, and the exchange rate."""
