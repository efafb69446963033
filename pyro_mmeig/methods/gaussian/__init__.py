"""Integrate, in closed form, the Gaussian latents that enter Gaussian sites linearly.

`linearity` proves which latents do, from the operations that the model runs. `system` reads off
their coefficients, and `algebra` turns those into evidence, information and variances. `exact`
serves models that are linear throughout, and `grouped` those of them that are populations.
"""
