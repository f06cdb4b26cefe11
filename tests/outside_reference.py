"""Check the reference values for data that cannot be shipped.

python tests/outside_reference.py {hillstrom,msmdata,haartdat} CSV
"""

import sys

import pandas as pd
from helpers import EXPOSURES, REFERENCE, check_reference_fit

if __name__ == "__main__":
    name, frame = sys.argv[1], pd.read_csv(sys.argv[2])
    if name == "haartdat":
        frame = frame.rename(columns={"cd4.sqrt": "cd4"}).assign(t=frame["fuptime"] / 1000)
    entries = [entry for entry in [*REFERENCE["fits"], *EXPOSURES] if entry["data"] == name]
    if not entries:
        sys.exit(__doc__)
    for entry in entries:
        check_reference_fit(entry, frame)
        print(entry["formula"], "matches")
