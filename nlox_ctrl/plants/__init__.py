"""Plant models in CasADi: their variables, their integration and their simulation."""
