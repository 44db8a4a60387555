"""Maps and plots, drawn with matplotlib's object API.

`maps` and `scales` only describe what is shown, and import no matplotlib.
"""
