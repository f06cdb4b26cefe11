"""The parts of long data: periods, treatment patterns, dropout and kinds of outcome."""
