"""Which sizes or prices to visit, warm starts, and when to stop."""
