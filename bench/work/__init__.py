"""Solution quality on users' kinds of work: fits, designs, small budgets, noise."""
