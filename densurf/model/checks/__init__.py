"""The checks that plain and joint fits share. Each kind of fit states its `Evidence`, and they read that."""
