"""`fit` beside TMB, on the same models. It needs R with the package TMB, and a C++ compiler."""
