"""One iteration: its variables, the step, and the plain torch forms of its inertia and prox."""
