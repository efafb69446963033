"""Record a small log density once, and replay it and its derivatives as scalar formulas.

For a model with a few dozen numbers in it, torch spends its time on dispatch and on strided
loops over tiny dimensions. The same arithmetic as one NumPy call per scalar, over thousands of
rows and with zeros folded away, is several times faster and takes milliseconds to set up.
Whatever cannot be recorded stays with torch.
"""
