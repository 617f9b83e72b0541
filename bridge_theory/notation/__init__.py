"""A derivation in the user's own notation, for complex, vector and nematic fields.

The engine derives and checks the real components. Here the same results are derived again from the
typed expressions (`problem`, `equations`), and each is lowered and compared with its components
(`results`) before a document (`presentation`) or a program (`spelling`) may have it.
"""
