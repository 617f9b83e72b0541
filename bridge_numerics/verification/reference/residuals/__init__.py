"""The reference from the residuals of the derived equations, with no search."""
