"""The pmf of the number of defaults among exchangeable obligors."""
