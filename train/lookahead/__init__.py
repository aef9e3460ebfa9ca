"""Lookahead in torch: the search that the generated C must equal."""
