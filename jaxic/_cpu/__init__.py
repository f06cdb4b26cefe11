"""Rewriting a traced program into a form that XLA runs quickly on a CPU.

XLA keeps arrays row-major and vectorises their last axis. After `vmap`, that is an axis of arms or
parameters, too short to fill a vector. The rewritten program computes the same values with each
array's longest axis last, so that the mathematics can be written for one unit and one candidate.
Its loops are then compiled together, as few kernels.
"""
