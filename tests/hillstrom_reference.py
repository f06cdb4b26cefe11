"""Check the reference values for Hillstrom's data, which cannot be shipped.

python tests/hillstrom_reference.py HILLSTROM_CSV
"""

import sys

import pandas as pd
from helpers import REFERENCE, check_reference_fit

if __name__ == "__main__":
    for entry in REFERENCE["fits"]:
        if entry["data"] == "hillstrom":
            check_reference_fit(entry, pd.read_csv(sys.argv[1]))
            print(entry["criterion"], "matches")
