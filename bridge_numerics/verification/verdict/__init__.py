"""From the evidence to a verdict, and how it is reported."""
