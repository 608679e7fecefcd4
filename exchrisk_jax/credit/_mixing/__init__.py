"""The laws of Theta, the common default probability, and the links and factors behind them."""
