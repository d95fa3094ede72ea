"""The experiments of Lokhov and Misiakiewicz: their grids, measurements and figures."""
