"""The models of the weights as a design sets them up, and the tables of what they gave."""
