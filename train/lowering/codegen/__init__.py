"""Write scalar expressions as C.

`c_source.py` writes one function, for the exported controller and for training alike. `compiled.py`
compiles such functions and calls them from torch.
"""
