"""Population dynamics, as parts of a joint model (Nadeem, Moore, Zhang and Chipman 2016)."""
