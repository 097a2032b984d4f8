"""How the jobs take interval cells: one model of them completes the table, and the job goes on."""
