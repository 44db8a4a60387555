"""Plain data, as readers return them and instruments take them."""
