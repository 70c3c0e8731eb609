"""Whether data agree with what is known of the Earth, and if not, which slip explains them."""
