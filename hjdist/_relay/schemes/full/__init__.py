"""`method: full` solves the paper's SDPs at their printed size."""
