"""How many cases the seeded tests draw. ``SPARSETRACE_DRAWS=60`` makes a long run."""

import os

USUAL_DRAWS = 3
DRAWS = int(os.environ.get("SPARSETRACE_DRAWS", USUAL_DRAWS))
