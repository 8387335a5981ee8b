"""`method: full`: the paper's SDPs at their printed size."""
