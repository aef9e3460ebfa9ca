"""The rules that turn each torch operator into scalar expressions.

A rule has the name and the arguments of an ATen operator (torch's low-level operator set), with a
NumPy array of nodes in place of each tensor. `node_arrays.py` describes what a rule returns.
"""
