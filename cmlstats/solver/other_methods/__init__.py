"""Methods that are not SQP."""
