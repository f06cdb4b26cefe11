"""`python -m jaxic`."""

from jaxic._cli.main import main

raise SystemExit(main())
