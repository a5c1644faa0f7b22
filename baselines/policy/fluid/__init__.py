"""The value function of a network's fluid model, which h-MaxWeight and μ-MaxWeight take as `h0="fluid"`.

Read `model.py` first: it states the fluid model, and solves it from one state. `value.py` joins the solutions from many
states into one smooth function, and `field.py` is the compiled scheduling field that is built on its gradient.
"""
