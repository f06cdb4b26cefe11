"""Reading rows over time: kinds of outcome, patterns of treatment, dropout, rules and `Surv`."""
