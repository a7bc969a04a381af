"""Estimating the discretisation error, marking, refining and rebalancing."""
