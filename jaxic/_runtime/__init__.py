"""Tracing users' functions, padding, compiling, the store, devices and progress."""
