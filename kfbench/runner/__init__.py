"""Plans an experiment as blocks of work, and hands them to an executor."""
