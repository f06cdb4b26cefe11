"""What every design takes from a table alike: formulas, rows, periods, outcomes and arms."""
