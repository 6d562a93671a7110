"""Many fits of one survey, their weights, and the grounds that are drawn from them."""
