"""The simulation studies of Baba and Ninomiya's section 5, and one that goes beyond them."""
