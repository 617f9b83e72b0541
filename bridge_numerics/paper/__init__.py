"""The paper's experiments: run APIC, hand the arrays to the checks, and collect the results."""
